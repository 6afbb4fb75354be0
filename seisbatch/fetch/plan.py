"""Decide what must still be asked for an event, and of which centre."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from seisbatch.fetch.channels import Channel
from seisbatch.fetch.choice import Option
from seisbatch.fetch.event_files import EventFiles
from seisbatch.fetch.waveforms import WantedWaveform


@dataclass
class EventPlan:
    """What is left to do for one event, and how the rest stands.

    Attributes:
        requests: By a centre's tag and then by station or cell, the waveforms to ask it for.
        counts: How many other waveforms are `held`, at no centre (`none`), still `to come`, or have
            `failed` at every centre that lists them.
        channels: By a centre's tag and then by code, the channels that are held or asked for.
    """

    requests: dict[str, dict[str, list[WantedWaveform]]] = field(
        default_factory=lambda: defaultdict(lambda: defaultdict(list))
    )
    counts: Counter[str] = field(default_factory=Counter)
    channels: dict[str, dict[str, Channel]] = field(default_factory=lambda: defaultdict(dict))


def plan_event(
    files: EventFiles,
    groups: Mapping[str, Sequence[Option]],
    has_failed: Callable[[str, str], bool],
) -> EventPlan:
    """Plan the next requests for each station or cell of `groups`.

    Its options are tried in turn, until one has data on all components. Each channel is asked of
    the first centre that lists it, and of the next if that has none or fails. `has_failed` says, of
    a centre's tag and a channel's code, whether this run has tried that in vain.
    """
    plan = EventPlan()
    for group, options in groups.items():
        held = [[code for code in option.waveforms if files.holds(code)] for option in options]
        complete = [one for one, codes in zip(options, held, strict=True) if one.is_complete(codes)]
        for number, option in enumerate(complete[:1] or options):
            # An option that lacks components serves only if no earlier one gave anything.
            if not option.is_complete(list(option.waveforms)) and any(held[:number]):
                break
            outcomes = [
                _plan_channel(plan, files, group, option, code, has_failed)
                for code in option.waveforms
            ]
            plan.counts.update(filter(None, outcomes))
            if not set(outcomes) <= {"held", "none"}:
                break
    return plan


def _plan_channel(
    plan: EventPlan,
    files: EventFiles,
    group: str,
    option: Option,
    code: str,
    has_failed: Callable[[str, str], bool],
) -> str:
    """Add a request to the plan and return empty text, or else say how the channel stands."""
    waveform, holders = option.waveforms[code], option.holders[code]
    if files.is_to_come(waveform):
        return "to come"
    is_settled = files.is_settled(waveform)
    if files.holds(code):
        request = files.requests[code]
        tag = request["sender"] if request.get("sender") in holders else next(iter(holders))
        plan.channels[tag][code] = holders[tag]
        if is_settled or has_failed(tag, code):
            # Another centre may have all of a waveform that this one has in part.
            others = (one for one in holders if one != tag and one not in files.centres_asked(code))
            tag = next((one for one in others if not has_failed(one, code)), "")
            if request["state"] == "whole" or not tag:
                return "held"
    else:
        asked = files.centres_asked(code) if is_settled else []
        untried = [tag for tag in holders if tag not in asked]
        if not untried:
            return "none"
        tag = next((tag for tag in untried if not has_failed(tag, code)), "")
        if not tag:
            return "failed"
    plan.requests[tag][group].append(files.widened(waveform))
    return ""
