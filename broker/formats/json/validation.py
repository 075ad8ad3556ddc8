"""The checks that every JSON body of our API gets. Each error names the field at fault."""

import json
from difflib import get_close_matches
from typing import Any, TypeVar

import msgspec

from broker.errors import ApplicationError, Code, TooLarge, quoted
from broker.formats.common import values
from broker.formats.common.decoding import check_repeated_fields
from broker.formats.common.profile import CODES

T = TypeVar("T")


def read_object(data: bytes, most: int) -> dict[str, Any]:
    if len(data) > most:
        raise TooLarge(f"the body is over {most} bytes")
    try:
        # Windows tools write UTF-16, or a byte-order mark before UTF-8.
        text = data.decode(json.detect_encoding(data))
        given = msgspec.json.decode(text, type=dict[str, Any])
        check_repeated_fields(text)
        return given
    except (ValueError, RecursionError) as error:
        raise ApplicationError(f"expected a JSON object: {error}") from None


def converted(plain: Any, kind: type[T]) -> T:
    try:
        return msgspec.convert(plain, kind)
    except msgspec.ValidationError as error:
        problem, _, place = str(error).partition(" - at `$.")
        problem = problem[0].lower() + problem[1:]
        raise ApplicationError(f"{place.rstrip('`')}: {problem}".removeprefix(": ")) from None


def check_fields(given: dict[str, Any], known: list[str], place: str = "") -> None:
    for name in given:
        if name not in known:
            close = get_close_matches(name, known, 1)
            hint = f"did you mean {close[0]}?" if close else f"it has {', '.join(known)}"
            raise ApplicationError(f"unknown field {quoted(place + name, 120)}; {hint}")


def with_id(given: dict[str, Any], id: str) -> dict[str, Any]:
    """Adds the id from the request's address, which the body may repeat but not contradict."""
    if given.get("id", id) != id:
        raise ApplicationError("id: it differs from the id in the address; leave it out")
    return given | {"id": id}


def listed_code(text: str, code_list: str, place: str) -> str:
    """An unknown code is refused, because a misspelt "closed" would close nothing."""
    if not text:
        return ""
    if code := values.spelling(code_list)(text):
        return code
    message = f"{place} is {quoted(text)}; expected one of {', '.join(CODES[code_list])}"
    raise ApplicationError(message, Code.TABLE_VALUE_NOT_FOUND)
