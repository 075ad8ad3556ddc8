"""A state machine that holds the core to the manual's rules for statements.

| File          | Job                                                                 |
| ------------- | ------------------------------------------------------------------- |
| `said.py`     | The words that the others share: parts, statements and bed events   |
| `hospital.py` | Patients in beds, and what the hospital says of them                |
| `messages.py` | What is said, as HAVE, tables, JSON and ADT                         |
| `driver.py`   | The broker's core, on SQLite, with a clock that stands still        |
| `outputs.py`  | What each output shows, read without the broker's readers           |
| `model.py`    | What may be shown, by the manual                                    |
| `checks.py`   | Compares the outputs with the model, and with each other            |
| `machine.py`  | The steps that Hypothesis chooses from                              |

`old_faults.py` puts faults back for the machine to find. Only it and `driver.py` import the broker.
"""

import pytest

pytest.register_assert_rewrite(f"{__name__}.checks", f"{__name__}.machine")
