"""Every rule that `check` applies. Their names appear in JUnit files, so they never change."""

from typing import NamedTuple

CONVENTION = "convention"  # The clause of a rule that is ours, and in no standard.
EXTENSION = "our extension"  # Likewise, but a peer that does not offer it is not judged.
CASE = "test case"  # A wrong picture fails, as a broken standard does.


class Rule(NamedTuple):
    name: str
    clause: str
    text: str

    @property
    def is_standard(self) -> bool:
        return self.clause not in (CONVENTION, EXTENSION)


PUBLISHER = (
    Rule("framing", "MLLP", "Each message is HL7 in one frame, with CR after each segment."),
    Rule("report", "B.2.1.1", "A QSB^Z08 is answered with an RTB^Z09."),
    Rule("acknowledged", "B.2.1.3", "Its MSA is AA, with the QSB's control id."),
    Rule("tag", "B.2.1.4", "Its QAK-1 and QPD-2 repeat the query tag."),
    Rule("addressed", "HL7 chapter 2", "MSH-5 of a reply is MSH-3 of the request."),
    Rule("control-ids", "HL7 chapter 2", "Different messages have different control ids."),
    Rule("segments", "B.2.1.3, B.2.2.2", "Standard segments are valid, and in order."),
    Rule("tables", "B.2.1.3, B.2.1.5", "Rows follow the grammar, and cells their columns."),
    Rule("wrong-query", "HL7 chapter 5", "An unknown query is refused."),
    Rule("cancel", "B.2.2", "QSX^J02 is acknowledged with AA."),
    Rule("pushes", "B.2.1.4", "Later reports carry their subscription's tag."),
    Rule("stops", "B.2.2.2", "A cancelled subscription gets no further report."),
    Rule("example-cancel", CONVENTION, "QSX^J99, as in the example in B.2.3.3, also cancels."),
    Rule("one-frame", CONVENTION, "No ACK comes before the first report."),
    Rule("reason", CONVENTION, "The refusal of a wrong query has an ERR with text."),
    Rule(
        "parts", CONVENTION, "RCP-2 in RD limits the facilities in a message, and QAK counts them."
    ),
    Rule("same-query", CONVENTION, "The same QSB again is answered with a report."),
    Rule("same-cancel", CONVENTION, "The same cancel again is acknowledged with AA."),
    Rule("unknown-cancel", CONVENTION, "A cancel for an unknown tag is refused."),
    Rule(
        "dispatch-view",
        EXTENSION,
        "DISPATCH in QPD-8 gets a FULL with a deadline, and a ZST that agrees with each ED row.",
    ),
)

SUBSCRIBER = (
    Rule("framing", "MLLP", "Each message is HL7 in one frame, with CR after each segment."),
    Rule("query", "B.2.1.2, B.2.1.4", "Its QSB^Z08 is valid."),
    Rule("control-ids", "HL7 chapter 2", "Different messages have different control ids."),
    Rule("acks", "HL7 chapter 2", "Any ACK is valid, and names a message that was sent."),
    Rule("push", "B.2.1.1", "It takes a later report."),
    Rule("split-frame", "MLLP", "It takes a frame that arrives in pieces."),
    Rule("escapes", "HL7 chapter 2", "It takes text with escaped delimiters."),
    Rule("cancel", "B.2.2.1", "Its QSX is valid, and names its subscription."),
    Rule("stays", CONVENTION, "It keeps the connection open for later reports."),
    Rule("joined-frames", CONVENTION, "It takes two frames that arrive together."),
    Rule("non-ascii", CONVENTION, "It takes text that is not ASCII."),
    Rule("no-data", CONVENTION, "It takes a report with QAK-2 NF and no rows."),
    Rule("parts", CONVENTION, "It takes a large report in parts, each over 64 KiB."),
    Rule("repeat", CONVENTION, "It takes the same message twice."),
    Rule(
        "reconnect",
        CONVENTION,
        "It subscribes again, with the same tag, after a dropped connection.",
    ),
)

# `--picture` applies these, and then a rule for each test case.
WITH_PICTURE = tuple(
    rule for rule in SUBSCRIBER if rule.name in ("framing", "query", "control-ids", "acks")
)
