"""Numbers and ids as people and spreadsheets write them. What is ambiguous is a ValueError."""

import re
import unicodedata
from fractions import Fraction

from broker.formats.common import values
from broker.formats.table.sheets import NumberCell

_WHOLE = re.compile(r"([+-]?[0-9]{1,20})(?:[.,](?:0{1,2}|0{4,20}))?")
_GROUPED = re.compile(r"([+-]?[1-9][0-9]{0,2}([ ',.])[0-9]{3}(?:\2[0-9]{3}){0,5})(?:(?!\2)[.,]0+)?")
_THREE_ZEROS = re.compile(r"([+-]?[0-9]{1,20})([.,])000")
_SCIENTIFIC = re.compile(r"([+-]?[0-9](?:[.,]([0-9]{1,30}))?)[eE]\+?([0-9]{1,2})")
_PERCENT = re.compile(r"(-?[0-9]{1,20}(?:[.,][0-9]{1,30})?(?:[eE][+-]?[0-9]{1,2})?) ?(%?)")
_DEGREES = re.compile(r"([+-]?[0-9]{1,3}(?:[.,][0-9]{1,30})?) ?°? ?([NSEW]?)")


def count(cell: str, decimal: str, separator: str) -> int:
    """`decimal` is the mapping's decimal mark, if it has one, and `separator` is the file's."""
    text = _plain(cell)
    if text.startswith("(") and text.endswith(")"):  # As accountants write a negative number.
        text = f"-{text[1:-1]}"
    if match := _WHOLE.fullmatch(text):
        return int(match[1])
    if isinstance(cell, NumberCell):
        raise ValueError("a whole number")
    if match := _SCIENTIFIC.fullmatch(text):
        return _scientific(match[1], len(match[2] or ""), int(match[3]))
    if (match := _THREE_ZEROS.fullmatch(text)) and match[2] == decimal:
        return int(match[1])
    match = _GROUPED.fullmatch(text)
    if not match or match[2] == decimal:
        raise ValueError("a whole number")
    # Semicolons separate cells where the comma is the decimal mark.
    likely_decimal = "," if separator == ";" else "."
    is_plain_thousand = text.count(match[2]) == 1 and match[1] == text
    may_be_decimal = match[2] == likely_decimal or (match[2] == "." and text.endswith("000"))
    if not decimal and is_plain_thousand and may_be_decimal:
        raise ValueError(
            f"a whole number, but {match[2]!r} may mark decimals or thousands; "
            "leave it out, or give `decimal` in a mapping"
        )
    return int(match[1].replace(match[2], ""))


def _scientific(mantissa: str, decimals: int, exponent: int) -> int:
    if decimals < exponent:  # 1.2E+03 is how a narrow column shows 1,150.
        raise ValueError("a whole number with all its digits; a spreadsheet may have rounded it")
    number = Fraction(mantissa.replace(",", ".")) * 10**exponent
    if number.denominator != 1:
        raise ValueError("a whole number")
    return int(number)


def percentage(cell: str) -> Fraction:
    match = _PERCENT.fullmatch(_plain(cell))
    if not match:
        raise ValueError("a percentage, such as 85%")
    number = Fraction(match[1].replace(",", "."))
    if 0 < number <= 2 and not match[2]:
        raise ValueError("a percentage with its % sign, because 0.9 may mean 90%")
    return number


def degrees(cell: str, hemispheres: str) -> float:
    """`hemispheres` is NS or EW."""
    text = _plain(cell).upper()
    match = _DEGREES.fullmatch(text)
    if not match:
        return values.number(text)
    number = float(match[1].replace(",", "."))
    if match[2] and (match[2] not in hemispheres or number < 0):
        raise ValueError("degrees, such as -121.91")
    if match[2] == hemispheres[1]:
        return -number
    return number


def identifier(cell: str, digits: int) -> str:
    """Restores an id that a spreadsheet has formatted as a number, where that is possible."""
    if match := re.fullmatch(r"([0-9])(?:[.,]([0-9]+))?[eE]\+([0-9]{1,3})", cell):
        if len(match[2] or "") != int(match[3]):
            raise ValueError("an id, but a spreadsheet has rounded it; format the column as text")
        cell = match[1] + (match[2] or "")
    if cell.isdecimal():
        cell = _plain(cell)
    if match := re.fullmatch(r"([0-9]+)[.,]00?", cell):
        cell = match[1]
    elif re.fullmatch(r"[1-9][0-9]{0,2}(?:[,\xa0\u202f][0-9]{3})+", cell):
        cell = re.sub("[^0-9]", "", cell)
    if cell.isascii() and cell.isdigit():
        return cell.zfill(digits)
    return str(cell)


def _plain(cell: str) -> str:
    if cell.isascii():
        return cell
    marks = {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
    marks |= {"\uff0e": ".", "\uff0d": "-"}
    return "".join(marks.get(each) or str(unicodedata.decimal(each, each)) for each in cell)
