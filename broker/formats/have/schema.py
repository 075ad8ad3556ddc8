"""Holds a report to an XSD that the operator supplies."""

from lxml import etree

from broker.errors import ApplicationError
from broker.formats.have.document import Element

_SHOWN = 3
_LOG_LENGTH = 100  # lxml keeps a thread's last errors, up to this many.


def validate(payload: Element, schema: etree.XMLSchema) -> None:
    # `schema.error_log` is shared by all threads, and a lock around it would make the loop wait
    # for a big report. Every error also goes to a log of the thread's own, which LxmlError copies.
    etree.clear_error_log()
    try:
        if schema.validate(payload):
            return
    except etree.XMLSchemaValidateError as error:
        raise ApplicationError(
            f"the report cannot be checked against the schema: {error}"
        ) from None
    errors = list(etree.LxmlError("").error_log)
    shown = [f"line {error.line}: {_brief(error.message)}" for error in errors[:_SHOWN]]
    if len(errors) >= _LOG_LENGTH:
        shown.append("and many more, before and after these")
    elif len(errors) > _SHOWN:
        shown.append(f"and {len(errors) - _SHOWN} more")
    raise ApplicationError(f"the report does not fit the configured schema: {'; '.join(shown)}")


def _brief(message: str) -> str:
    return " ".join(message.split())[:300].rstrip(".")
