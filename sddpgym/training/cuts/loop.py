"""The one training loop (Park, Jia and Hanasusanto, Algorithm 1)."""

from collections.abc import Callable
from contextlib import suppress

from sddpgym.training.cuts.audit import Audit
from sddpgym.training.cuts.search.base import Search
from sddpgym.training.cuts.stages.base import Stages
from sddpgym.training.cuts.stopping import Limits, Record
from sddpgym.value.points import Abandoned


def run(
    stages: Stages,
    search: Search,
    audit: Audit,
    record: Record,
    limits: Limits,
    watch: Callable[[], None],
) -> None:
    """Adds cuts until a limit is met. The weights and the risk are those of the stages' model."""
    clock = limits.clock
    while record.stopped_by is None:
        before = stages.cuts.count
        for trial in search.trials():
            stages.add_cuts(trial)
        if record.lower:
            audit.when_idle(record, learnt=stages.cuts.count > before)
        record.add(stages.lower_bound(), clock.elapsed)

        with suppress(Abandoned):
            if bound := search.upper_bound(record, limits):
                record.add_upper(bound, clock.elapsed)
        if stages.revise(record):
            record.forget_upper()
            search.forget()

        record.stopped_by = limits.reason_to_stop(record, audit.allows_stop)
        watch()
