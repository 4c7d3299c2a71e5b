"""All that the kernel reads and writes, as tables of records."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from abm.compiled import Bundle

NONE = -1
# What the kernel is asked to do, and why it comes back.
ENTER, FLOW, PULSE, COMMIT, RENEW, PROBE, RECORD = range(7)
DONE, DECIDED, FULL, CRAMPED, REVIEW, BAD_VALUE, UNBOUNDED, OVER_CAP, RESTLESS = range(9)
# How much work goes into a bound: wide boxes, none, each actor in turn, or each pair.
LOOSE, TIGHT, EACH, PAIRS = range(4)
# An individual's part in a firing. In a pulse, `AGAIN` is the actor of the last one.
ACTS, AGAIN, MET, BORN = range(4)
COPIED, SURE, FIXED = -3, -2, -1  # in place of a law
FAN = 8  # children of a node in the tree of bounds


def _record(**names: str) -> np.dtype:
    fields = [(name, kind) for kind, listed in names.items() for name in listed.split()]
    return np.dtype(fields, align=True)


OPERATION = _record(u4="op out a b c")
FORMULA = _record(f8="low high", u4="first end result whole")  # its code, and its domain
DRAW = _record(i4="law first arguments end trait")  # `first` to `end` are formulas
LITTER = _record(f8="number", i4="target draw first_trait end_trait nearby first_mate end_mate")
CHANNEL = _record(
    i4="actor partner fate partner_fate rate towards first_set end_set first_litter end_litter",
    b1="steps nearby personal paired drifts rereads moves bulky",
)
# A compartment in one step. Each `first` and `end` marks out part of `World.lists`.
KIND = _record(
    i4="first_here end_here first_there end_there first_total end_total "
    "first_trait end_trait age oldest aged",
    b1="rowed distant",
)
TOTAL = _record(i4="weight first_member end_member first_reader end_reader drifts")
# A trait, or the birth time of a species, whose `high` is then the greatest age. All that are
# carried now lie from `least` to `greatest`.
COLUMN = _record(f8="low high step steps least greatest", i4="index first_edge bins watched")
LINK = _record(f8="share", i8="target")
# The individuals of one compartment in one place. Bounds hold from `floor` to `roof` of them.
CELL = _record(i8="count floor roof", i4="start room")
# A total in one place. It lies from `low` to `high` throughout the window of time.
SUM = _record(f8="value low high floor roof mass peak")
MOVE = _record(i8="number", i4="channel place kind seat to_place to_kind", i1="role", b1="acts")
STATE = _record(
    f8="size per_size clock now origin pace length end proposed lapse width opened since until "
    "slack bad spent patience cost missed next_mark next_own next_partner next_wait rest "
    "later_mark later_rest",
    i8="step first channels levels root row end_row reached used done top population cap events "
    "allowed reviewed proposals effort fault culprit place living laws births retry "
    "own partner there found later_node",
    b1="stale traced flowing drifts drifting_totals",
)


@dataclass(frozen=True)
class World(Bundle):
    """One replicate. A compartment is a `kind` here."""

    # The rules, the same for all replicates
    code: np.ndarray
    knots: np.ndarray
    formulas: np.ndarray
    draws: np.ndarray
    litters: np.ndarray
    channels: np.ndarray
    kinds: np.ndarray  # by step and kind
    totals: np.ndarray
    summed: np.ndarray  # by step and total: whether the step reads it
    lists: np.ndarray
    edges: np.ndarray
    # The places
    starts: np.ndarray
    links: np.ndarray
    back_starts: np.ndarray
    sources: np.ndarray  # of the links that lead to each place
    layers: np.ndarray  # by place and layer
    stop: np.ndarray
    # What changes
    state: np.ndarray
    streams: np.ndarray  # the second column keeps a copy
    values: np.ndarray  # the registers
    spans: np.ndarray
    columns: np.ndarray
    cells: np.ndarray  # by place and kind
    overall: np.ndarray  # by kind, as cells that span all places
    rows: np.ndarray  # the birth times and traits of each cell, side by side
    dues: np.ndarray  # a binary tree of the earliest times of reaching the greatest age
    sums: np.ndarray  # by place and total
    tree: np.ndarray  # bounds by place and channel, and above them their sums
    levels: np.ndarray  # where each level of it starts, from the leaves up
    ends: np.ndarray  # where the children of one node start
    moves: np.ndarray  # what an event or a pulse will do
    carried: np.ndarray  # the row that each of them brings
    arguments: np.ndarray
    chances: np.ndarray
    clipped: np.ndarray  # by copy, trait and (all, below, above)
    # What is recorded, as in `Runs`
    counts: np.ndarray
    ages: np.ndarray
    mapped: np.ndarray  # by row: its place among the maps, or NONE
    maps: np.ndarray
    tallies: np.ndarray
    moments: np.ndarray
