"""Sends plain mail to one person at a time, through the server of `[mail]`.

The queue is only in memory, because a mail may hold a link that must never be stored.
"""

import asyncio
import smtplib
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from email.headerregistry import Address
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from typing import NamedTuple

from broker import logs, network
from broker.config.settings import Config
from broker.network import exchanges

MAX_QUEUED = 2000  # Of urgent mails, and of the rest.
PAUSES = (2.0, 15.0, 60.0, 300.0)  # Seconds before each further try.
_TIMEOUT, _TIME_FOR_A_MAIL = 10.0, 30.0  # Seconds for one read or write, and for them all.


class _Mail(NamedTuple):
    message: EmailMessage
    is_urgent: bool
    when_done: Callable[[], None] | None
    tries: int = 0


class Mailer:
    def __init__(self, config: Config, own_url: str) -> None:
        self.is_configured = config.mail is not None
        # A link in a mail never comes from a request's Host header, which a stranger can choose.
        self.board_url = config.public_url or own_url
        self.organization = " ".join(config.organization.name.split())
        self._settings, self._is_drill = config.mail, config.mode == "drill"
        self._tls = None
        if config.mail and config.mail.security != "none":
            self._tls = network.client_tls(config.mail.ca, None, None)
        self._urgent: deque[_Mail] = deque()
        self._others: deque[_Mail] = deque()
        self._retries: set[asyncio.Task[None]] = set()
        self._sending: asyncio.Task[None] | None = None

    def send(
        self,
        to: str,
        subject: str,
        text: str,
        *,
        is_urgent: bool = False,
        when_done: Callable[[], None] | None = None,
    ) -> bool:
        """Returns at once, with whether it was queued. An urgent mail goes ahead of the rest.

        `when_done` is called once the server has it, or we have given up.
        """
        if self._settings is None:
            return False
        if len(self._urgent if is_urgent else self._others) + len(self._retries) >= MAX_QUEUED:
            logs.warning("mail.failed", to=to, reason=f"{MAX_QUEUED} mails are waiting")
            return False
        if self._is_drill:
            subject, text = f"DRILL: {subject}", f"This is a drill.\n\n{text}"
        message, sender = EmailMessage(), self._settings.sender
        message["From"] = Address(self.organization, addr_spec=sender)
        message["To"] = to
        message["Subject"] = " ".join(subject.split())
        message["Date"] = formatdate(usegmt=True)
        message["Message-ID"] = make_msgid(domain=sender.partition("@")[2])
        message["Auto-Submitted"] = "auto-generated"
        message.set_content(text, cte="quoted-printable")
        self._queue(_Mail(message, is_urgent, when_done))
        return True

    async def stop(self) -> None:
        if unsent := len(self._urgent) + len(self._others) + len(self._retries):
            logs.warning("mail.failed", reason=f"the broker stopped with {unsent} mails unsent")
        tasks = [task for task in (self._sending, *self._retries) if task]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _queue(self, mail: _Mail) -> None:
        (self._urgent if mail.is_urgent else self._others).append(mail)
        if self._sending is None or self._sending.done():
            self._sending = asyncio.create_task(self._send_all())

    async def _send_all(self) -> None:
        while queue := self._urgent or self._others:
            mail = queue.popleft()
            try:
                with exchanges.limited(_TIME_FOR_A_MAIL):  # The thread gets a copy of the context.
                    await asyncio.to_thread(self._deliver, mail.message)
            except (OSError, UnicodeError) as error:  # smtplib's errors are OSErrors too.
                self._failed(mail, error)
            else:
                logs.info("mail.sent", to=str(mail.message["To"]))
                if mail.when_done:
                    mail.when_done()

    def _failed(self, mail: _Mail, error: Exception) -> None:
        status = _status(error)
        is_final = status >= 500 or mail.tries == len(PAUSES)
        # The server's own words are left out, as they may quote the mail.
        reason = f"the server answered {status}" if status else network.cause(error)
        logs.warning("mail.failed", to=str(mail.message["To"]), reason=reason, final=is_final)
        if not is_final:
            retry = asyncio.create_task(self._retry(mail))
            self._retries.add(retry)
            retry.add_done_callback(self._retries.discard)
        elif mail.when_done:
            mail.when_done()

    async def _retry(self, mail: _Mail) -> None:
        await asyncio.sleep(PAUSES[mail.tries])
        self._queue(mail._replace(tries=mail.tries + 1))

    def _deliver(self, message: EmailMessage) -> None:
        settings = self._settings
        assert settings
        # Without a name of our own, smtplib would look one up, which can take seconds.
        where = (settings.host, settings.port, settings.sender.partition("@")[2])
        server: smtplib.SMTP
        if settings.security == "tls":
            server = smtplib.SMTP_SSL(*where, timeout=_TIMEOUT, context=self._tls)
        else:
            server = smtplib.SMTP(*where, timeout=_TIMEOUT)
        with closing(server):
            if settings.security == "starttls":
                server.starttls(context=self._tls)
            if settings.username:
                server.login(settings.username, settings.password)
            server.send_message(message)
            with suppress(OSError):  # The server has the mail, so it must not be sent again.
                server.quit()


def _status(error: Exception) -> int:
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        return max(status for status, _ in error.recipients.values())
    if isinstance(error, smtplib.SMTPResponseException):
        return max(error.smtp_code, 0)
    return 0
