"""The links and mails that a person gets about their account."""

from fastapi import Request

from broker.config.settings import Config
from broker.core.access import Principal
from broker.core.access.stored import Person
from broker.core.accounts.people import INVITATION_LASTS, Link, link_to
from broker.core.accounts.sign_in import RESET_LASTS
from broker.network.mail import Mailer


def board_url(request: Request, config: Config) -> str:
    """For an answer to this request only. A mail's link comes from `Mailer.board_url`."""
    return config.public_url or str(request.base_url).rstrip("/")


def send_invitation(mailer: Mailer, link: Link, inviter: Principal, config: Config) -> bool:
    steps = (
        f"Choose your password here:\n\n{link_to(mailer.board_url, link.code)}\n\n"
        f"The link works once, for {INVITATION_LASTS.days} days. Do not pass it on."
    )
    if not config.takes_passwords:
        steps = f"Log in with your work account here:\n\n{mailer.board_url}/"
    text = (
        f"{inviter.full_name or 'An administrator'} has invited you, {link.person.name}, to the "
        f"hospital availability board of {mailer.organization}.\n\n{steps}\n"
    )
    return mailer.send(link.person.email, f"Your account at {mailer.organization}", text)


def send_reset(mailer: Mailer, link: Link) -> None:
    text = (
        f"Choose a new password for the hospital availability board of {mailer.organization}:\n\n"
        f"{link_to(mailer.board_url, link.code)}\n\n"
        f"The link works once, for {RESET_LASTS.seconds // 60} minutes. "
        "If you did not ask for it, do nothing: your password stays as it is.\n"
    )
    mailer.send(link.person.email, "Choose a new password", text, is_urgent=True)


def send_password_changed(mailer: Mailer, person: Person) -> None:
    text = (
        f"Your password for the hospital availability board of {mailer.organization} has been "
        "changed.\n\nIf you did not do this, tell whoever invited you at once.\n"
    )
    mailer.send(person.email, "Your password has been changed", text)
