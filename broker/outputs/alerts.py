"""Sends alerts through Apprise, which speaks mail, chat and paging services."""

import asyncio
import logging
import re
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any

import httpx

from broker.config.settings import Alert, Config
from broker.core.alerts.sender import AlertFailure
from broker.core.alerts.wording import AlertText
from broker.errors import ConfigError
from broker.network import exchanges
from broker.network.remote import retry_after

_TIMEOUT = 30.0  # Seconds for one message.
_ANSWER_BYTES = 2**20  # How much is read of a service's answer.
# Apprise gives the length of one SMS, but gateways join up to ten of them into one message.
_ONE_SMS, _JOINED_SMS = 160, 1600
_TOO_LONG = (400, 413, 414, 422)  # Services give any of these for a message that is too long.
# Chat services find mentions and disguised links even in plain text. A space of no width at
# these places breaks them, and a reader sees no difference.
_MARKUP = re.compile(r"(?<=@)(?=\S)|(?<=\])(?=\()|(?<=<)(?=[!#@]|\w+[:/]\S*[|>])")
# The HTTP answers to the message that is being sent. Apprise copies this to its own threads.
_answers: ContextVar[list[httpx.Response]] = ContextVar("answers")


class AppriseDestination:
    def __init__(self, id: str, label: str, service: Any) -> None:
        import apprise

        self.id, self.label = id, label
        self.longest: int = service.body_maxlen or apprise.NotifyBase.body_maxlen
        if self.longest == _ONE_SMS:
            self.longest = _JOINED_SMS
        # Only a mail address is named in the log. Another service's recipient may be a secret.
        self._mail_to = service.targets[0][1] if _is_mail(service) else ""
        self._apprise = apprise.Apprise(service, asset=service.asset)
        # A service that hangs must not use up the threads that reports and pushes share.
        self._thread = ThreadPoolExecutor(1, "alert")

    async def send(self, text: AlertText) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self.send_and_wait, text)

    def send_and_wait(self, text: AlertText) -> None:
        body = text.body
        if not self._mail_to:
            body = _MARKUP.sub("\u200b", body)
        answers: list[httpx.Response] = []
        token = _answers.set(answers)
        try:
            # Told that it is text, Apprise escapes it for a service that takes HTML or Markdown.
            with exchanges.limited(_TIMEOUT) as exchange:
                result = self._apprise.notify(body, text.title, body_format="text")
        finally:
            _answers.reset(token)
        if result.timeout_count:
            raise AlertFailure(f"no answer within {_TIMEOUT:g} s")
        if not result and exchange.problem:
            raise AlertFailure(exchange.problem)
        if not result:
            raise self._failure(answers, " ".join(entry.message for entry in result.logs()))

    def _failure(self, answers: list[httpx.Response], logged: str) -> AlertFailure:
        """Words the failure afresh, since Apprise's own message may hold a secret."""
        if answers and not (answer := answers[-1]).is_success:
            return AlertFailure(
                f"the service answered {answer.status_code}",
                retry_after=retry_after(answer),
                may_be_too_long=answer.status_code in _TOO_LONG,
            )
        if "connection error" in logged.lower():
            return AlertFailure("cannot connect or log in; check the host, port, TLS and password")
        if self._mail_to:
            return AlertFailure(f"the mail server did not take the message to {self._mail_to}")
        return AlertFailure("the service did not take the message")


def destinations(config: Config) -> dict[str, list[AppriseDestination]]:
    """Those of each alert, by its name. Raises ConfigError for a URL that Apprise cannot use."""
    return {
        alert.name: [
            each for index in range(len(alert.to)) for each in destinations_at(alert, index)
        ]
        for alert in config.alerts
    }


def destinations_at(alert: Alert, index: int) -> list[AppriseDestination]:
    """One for each recipient, so that a retry for one is not sent to the others again."""
    # The id goes by position and not by URL, so that correcting a password loses nothing.
    id = f"{alert.name}:{index + 1}"
    shown = f"{index + 1}:{alert.to[index].partition('://')[0].lower()}"
    whole = _service(alert, index)
    recipients = _recipients(whole)
    if len(recipients) <= 1:
        return [AppriseDestination(id, shown, whole)]
    found = []
    for number, recipient in enumerate(recipients, 1):
        service = _service(alert, index)
        service.targets = [recipient]
        if _is_mail(service):
            service.cc, service.bcc = set(), set()
        found.append(AppriseDestination(id if number == 1 else f"{id}#{number}", shown, service))
    return found


def _recipients(service: Any) -> list[object]:
    """Empty for a service that does not send a message of its own to each of its targets."""
    targets = getattr(service, "targets", None)
    if _is_mail(service):
        return [*service.targets, *((False, each) for each in sorted(service.cc | service.bcc))]
    if isinstance(targets, list) and len(targets) == len(service):
        return targets
    return []


def _is_mail(service: Any) -> bool:
    return bool(service.protocol == "mailto" and service.targets)


def _service(alert: Alert, index: int) -> Any:
    import apprise  # It is large, and a broker without alerts has no use for it.
    import requests

    # Their log lines may quote a URL or a service's answer, so none may reach our log.
    for name in ("apprise", "urllib3"):
        logging.getLogger(name).propagate = False
    # Apprise keeps a service's answer to itself, and takes no session or hook from its caller.
    vars(requests.sessions)["default_hooks"] = lambda: {"response": [_note_answer]}
    asset = apprise.AppriseAsset(
        app_id="have-broker",
        app_desc="have-broker",
        image_url_mask="",
        image_url_logo="",
        http_redirects=False,
        service_timeout=_TIMEOUT,
    )
    service = apprise.Apprise.instantiate(alert.to[index], asset)
    if service is None:
        problem = "Apprise cannot use it; see its manual for that service's form of URL"
        raise ConfigError(f"alert {alert.name}, address {index + 1} of `to`: {problem}")
    return service


def _note_answer(response: Any, **_: object) -> None:
    """Keeps the status and Retry-After of an answer to an alert, and limits its body."""
    answers = _answers.get(None)
    if answers is None:
        return
    headers = [
        (name.encode(), response.headers[name].encode("latin-1"))
        for name in ("Retry-After", "Date")
        if name in response.headers
    ]
    answers.append(httpx.Response(response.status_code, headers=headers))
    body = bytearray()
    for chunk in response.iter_content(2**16):
        body += chunk
        if len(body) > _ANSWER_BYTES:
            break
    response._content = bytes(body)
    response.close()
