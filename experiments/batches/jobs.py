"""What a worker is asked to run, and what comes back. Both cross as JSON."""

from typing import Any, NotRequired, TypedDict

from aggbench.verification.verdicts.verdict import VerdictData

Cell = str | float | bool | None  # a metric as it stands in a table


class Job(TypedDict):
    draft: dict[str, Any]  # the fields of the user's scenario
    paths: dict[str, str]  # the settings that name a file, with that file's name in the parcel
    timeout_s: float
    keep: bool  # whether the run file comes back too
    judge: NotRequired[bool]  # and its verdict
    share_checks: NotRequired[bool]  # the power flow is checked as if the process's runs were one long run


class Result(TypedDict):
    """The `status` is `done`, with a fingerprint and metrics; or `failed` or `timeout`, with a reason."""

    status: str
    fingerprint: NotRequired[str]
    metrics: NotRequired[dict[str, Cell]]
    reason: NotRequired[str]
    verdict: NotRequired[VerdictData]  # also of a run that failed, as far as it came
    mistakes: NotRequired[list[str]]
    content: NotRequired[bytes]  # the run file, until it is stored
    file: NotRequired[str]  # and then its place in the batch's folder


class Entry(Result):
    """A line of a batch's journal."""

    run: int
