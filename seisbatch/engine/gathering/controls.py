"""What the controls say of a job's trends, maps, medians and depths."""

import pandas as pd

from seisbatch.core.controls import SHUFFLES, Controls
from seisbatch.methods.protocol import Summary
from seisbatch.report.page import Section

_NOTE = (
    f"Each result below was computed {SHUFFLES} times more, with the distances or places "
    "shuffled between its records, and again between whole events. The p-value is the share of "
    "those that fit as well as the truth does. A result that fails is not given. One is untestable "
    "if its records are too few or too alike for shuffling to change much."
)


def summarise(controls: Controls) -> Summary:
    """List every control, and give a line to each failure that the method has not explained."""
    outcomes = controls.outcomes.values()
    values = {"controls": {outcome.claim: outcome.values() for outcome in outcomes}}
    if not outcomes:
        return Summary(values=values)
    lines = [
        f"Not given: the {outcome.claim}, since {outcome.reason}"
        for outcome in outcomes
        if outcome.failed and outcome.claim not in controls.explained
    ]
    table = pd.DataFrame(
        [
            (outcome.claim, outcome.exchanged, outcome.p_value, outcome.verdict)
            for outcome in outcomes
        ],
        columns=["Result", "Shuffled", "p-value", "Verdict"],
    )
    section = Section(title="Controls", paragraphs=[_NOTE], table=table)
    return Summary(values=values, lines=lines, sections=[section])
