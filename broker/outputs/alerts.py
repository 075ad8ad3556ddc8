"""Sends alerts through Apprise, which speaks mail, chat and paging services."""

import asyncio
import logging
import re
from concurrent.futures import ThreadPoolExecutor

from broker.config.settings import Alert, Config
from broker.core.alerts.wording import AlertText
from broker.errors import ConfigError, PeerError

_TIMEOUT = 30.0  # Seconds for one message.
# Chat services find mentions and disguised links even in plain text. A space of no width at
# these places breaks them, and a reader sees no difference.
_MARKUP = re.compile(r"(?<=@)(?=\S)|(?<=\])(?=\()|(?<=<)(?=[!#@]|\w+[:/]\S*[|>])")


class AppriseDestination:
    def __init__(self, alert: Alert, place: int) -> None:
        """Raises ConfigError for a URL that Apprise cannot use."""
        import apprise  # It is large, and a broker without alerts has no use for it.

        # Their log lines may quote a URL or a service's answer, so none may reach our log.
        for name in ("apprise", "urllib3"):
            logging.getLogger(name).propagate = False
        asset = apprise.AppriseAsset(
            app_id="have-broker",
            app_desc="have-broker",
            image_url_mask="",
            image_url_logo="",
            http_redirects=False,
            service_timeout=_TIMEOUT,
        )
        url = alert.to[place]
        service = apprise.Apprise.instantiate(url, asset)
        if service is None:
            problem = "Apprise cannot use it; see its manual for that service's form of URL"
            raise ConfigError(f"alert {alert.name}, address {place + 1} of `to`: {problem}")
        scheme = url.partition("://")[0].lower()
        self.shown = f"{place + 1}:{scheme}"
        self._is_mail = scheme in ("mailto", "mailtos")
        self._apprise = apprise.Apprise(service, asset=asset)
        # A service that hangs must not use up the threads that reports and pushes share.
        self._thread = ThreadPoolExecutor(1, "alert")

    async def send(self, text: AlertText) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self.send_and_wait, text)

    def send_and_wait(self, text: AlertText) -> None:
        body = text.body
        if not self._is_mail:
            body = _MARKUP.sub("\u200b", body)
        # Told that it is text, Apprise escapes it for a service that takes HTML or Markdown.
        result = self._apprise.notify(body, text.title, body_format="text")
        if result.timeout_count:
            raise PeerError(f"no answer within {_TIMEOUT:g} s")
        if not result:
            raise PeerError(_reason(" ".join(entry.message for entry in result.logs())))


def destinations(config: Config) -> dict[str, list[AppriseDestination]]:
    """Those of each alert, by its name. Raises ConfigError."""
    return {
        alert.name: [AppriseDestination(alert, place) for place in range(len(alert.to))]
        for alert in config.alerts
    }


def _reason(logged: str) -> str:
    """In our own words, since Apprise's may hold a secret."""
    if status := re.search(r"error=(\d{3})\b", logged):
        return f"the service answered {status[1]}"
    if "connection error" in logged.lower():
        return "cannot connect or log in; check the host, port, TLS and password"
    return "the service did not take the message"
