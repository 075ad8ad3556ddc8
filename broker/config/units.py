"""Durations, sizes, schedules, addresses and secrets as the configuration writes them."""

import base64
import re
from collections.abc import Iterator
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError

MLLP_PORT, HTTP_PORT = 2575, 8575
_SECONDS = {"": 1, "ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_BYTES = {"": 1, "b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9}
_BYTES |= {"kib": 2**10, "mib": 2**20, "gib": 2**30}
_WEEKDAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat", "sun")
_WEBHOOK_SECRET = re.compile(r"(?:whsec_)?([A-Za-z0-9+/]{22,344})={0,2}")


def _quantity(value: object, units: dict[str, float] | dict[str, int], example: str) -> float:
    match = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?) ?([a-z]*)", str(value).strip().lower())
    if not match or match[2] not in units or not float(match[1]):
        raise ValueError(f"expected {example}")
    return float(match[1]) * units[match[2]]


def seconds(value: object) -> float:
    duration = _quantity(value, _SECONDS, 'a duration above zero, such as "30s", "5m" or "24h"')
    if duration > 100 * 365 * 86400:
        raise ValueError("expected less than 100 years")
    return duration


def size(value: object) -> int:
    return max(int(_quantity(value, _BYTES, 'a size, such as "64KiB" or "1MiB"')), 1)


def schedule(value: object) -> float | str:
    """Seconds, a cron expression, or "off"."""
    text = " ".join(str(value).lower().split())
    if len(text.split()) == 5:
        cron_times(text, datetime.now(UTC))
    elif text != "off":
        try:
            return seconds(value)
        except ValueError:
            raise ValueError('expected a duration such as "5m", a cron line or "off"') from None
    return text


def cron_times(line: str, after: datetime) -> Iterator[datetime]:
    """The times that a cron line names. Raises ValueError for a line that cron would refuse."""
    minute, hour, day, month, weekdays = line.split()
    weekdays = ",".join(map(_unwrapped, weekdays.split(",")))
    try:
        return CronSim(" ".join((minute, hour, day.replace("last", "L"), month, weekdays)), after)
    except CronSimError as error:
        raise ValueError(f"the cron line has a {str(error).lower()}") from None


def _unwrapped(weekdays: str) -> str:
    """Splits a range that runs over the weekend, such as `fri-mon`, into two that do not."""
    numbers = {name: number for number, name in enumerate(_WEEKDAYS[:7])}
    numbers |= {str(number): number for number in range(8)}
    first, _, last = weekdays.partition("-")
    if first in numbers and last in numbers and numbers[first] > numbers[last]:
        return f"{numbers[first]}-7,0-{numbers[last]}"
    return weekdays


def path(value: str | Path) -> Path:
    try:
        return Path(value).expanduser()
    except RuntimeError:  # No such user, so it is only a name, and will not be found.
        return Path(value)


def zone(value: object) -> tzinfo:
    try:
        return value if isinstance(value, tzinfo) else ZoneInfo(str(value))
    except (KeyError, ValueError, OSError):
        raise ValueError('expected a time zone, such as "America/Chicago"') from None


class MllpAddress(NamedTuple):
    host: str
    port: int
    tls: bool

    def __str__(self) -> str:
        return f"{'mllps' if self.tls else 'mllp'}://{host_and_port(self.host, self.port)}"


def mllp_address(value: object) -> MllpAddress:
    try:
        url = urlsplit(str(value))
        if url.scheme in ("mllp", "mllps") and url.hostname and not url.username:
            url.hostname.encode("idna")
            return MllpAddress(url.hostname, url.port or MLLP_PORT, url.scheme == "mllps")
    except ValueError:
        pass
    raise ValueError("expected mllp://host:port or mllps://host:port")


def http_url(value: str) -> str:
    try:
        url = urlsplit(value)
        if (
            url.scheme in ("http", "https")
            and url.hostname
            and url.port != 0
            and value.isprintable()
        ):
            return value
    except ValueError:
        pass
    raise ValueError("expected a url that starts with http:// or https://")


def email_address(value: str) -> str:
    """In lower case. Only the plain form is taken, so that it is safe in a mail's header."""
    address = value.strip()
    plain = r"[\w!#$%&'*+/^`{|}~-]+(\.[\w!#$%&'*+/^`{|}~-]+)*@[a-z0-9-]+(\.[a-z0-9-]+)*"
    if len(address) > 254 or not re.fullmatch(plain, address, re.ASCII | re.IGNORECASE):
        raise ValueError("expected an email address, such as name@example.org")
    return address.lower()


def host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def signing_key(secret: object) -> bytes:
    """Reads a webhook's secret, in the form that Standard Webhooks gives it."""
    found = _WEBHOOK_SECRET.fullmatch(str(secret).strip())
    if not found or len(found[1]) % 4 == 1:
        raise ValueError(
            "expected whsec_ and then 16 to 256 bytes in Base64; "
            "`openssl rand -base64 32` makes such bytes"
        )
    return base64.b64decode(found[1] + "==")
