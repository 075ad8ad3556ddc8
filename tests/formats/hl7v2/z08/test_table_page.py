"""The manual's page of virtual tables explains every column."""

import re

from lxml import etree

from broker.formats.common.profile import TABLES
from tests.support.samples import DATA, ROOT

SECTIONS = (ROOT / "docs/reference/virtual-tables.md").read_text("utf-8").split("\n## ")[1:-1]


def rows(section):
    lines = re.findall(r"^\| \d.*", section, re.MULTILINE)
    return [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines]


def test_every_column_has_its_position_and_a_meaning():
    for section, table in zip(SECTIONS, TABLES.values(), strict=True):
        names = [column.partition("^")[0] for column in table.rdf.split("|")[2].split("~")]
        assert [(int(row[0]), row[1]) for row in rows(section)] == list(enumerate(names, 1))
        assert all(column.meaning for column in table.columns), table.label


def test_a_path_with_an_example_is_in_the_report_that_the_example_came_from():
    report = etree.parse(DATA / "full-report.xml")
    paths = []
    for section in SECTIONS:
        element = re.search(r"stands for `(.*?)`", section)[1]
        for *_, path, example in rows(section):
            # A text may stand directly in its element, without a defaultText.
            if example and path not in ("None", "Its text", "defaultText"):
                paths.append(f"{element}/{path}".removesuffix("/defaultText"))
    paths.remove("facility/reportingPeriod")  # The example's facility takes its report's.
    assert len(paths) > 50
    for path in paths:
        assert report.xpath("//" + re.sub(r"(\w+)", r"*[local-name()='\1']", path)), path
