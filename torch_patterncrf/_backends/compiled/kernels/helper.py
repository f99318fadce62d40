"""The block's product, which a row that runs alone can share with a second thread: its *helper*.

One row has no groups to share out, and each step needs the one before it. So the row's own thread computes the first
half of a product's outputs, and offers the second half through the counter ``REQUEST``:

    IDLE --offer--> FORWARDS or BACKWARDS --the helper takes it--> TAKEN --the helper is done--> IDLE
                                          --the row's thread takes it back--> IDLE

Each arrow is one atomic change. The row's thread waits only for a half that has been taken, so it gets on even if the
helper never starts. Both threads compute an output in the same way, so the result does not depend on who does.

A thread that waits looks at the counter again and again, since a product takes less time than waking a thread would.
Every so often it yields its processor, in case the other thread is waiting for that very one.
"""

from __future__ import annotations

from typing import Any

from ..machine import PANEL, Vectors, call_at, change, inline, multiply, observe, subroutine, when
from .inputs import REQUEST

IDLE, FORWARDS, BACKWARDS, TAKEN, DISMISSED = range(5)

_LOOKS = 4096
"""So many looks at the counter take a few microseconds, which is longer than the usual wait."""


@inline
def _wait_for_change(job: Any, request: int) -> int:
    """Wait until the counter is no longer ``request``, and return what it is then.

    Bounds:
        Only a job with a helper gets here, and ``Job`` requires a ``yield_address`` of those.
    """
    seen, looks = request, 0
    while seen == request:
        seen, looks = observe(job.inputs.counters, REQUEST), looks + 1
        if looks % _LOOKS == 0:
            call_at(job.yield_address)
    return seen


@inline
def _num_outputs(job: Any, direction: int) -> int:
    count: int = job.tables.num_targets if direction == FORWARDS else job.tables.num_sources
    return count


@inline
def _middle(job: Any, direction: int) -> int:
    """The first output of the second half. It starts a panel, and is at most the number of outputs."""
    return (_num_outputs(job, direction) + PANEL - 1) // (2 * PANEL) * PANEL


@subroutine
def _compute(job: Any, outputs: Vectors, inputs: Vectors, direction: int, first: int, stop: int) -> None:
    multiply(job, outputs, inputs, job.inputs.matrix if direction == FORWARDS else job.inputs.transpose, first, stop)


@when(lambda route: route.has_products, inlined=True)
def multiply_block(job: Any, work: Any, outputs: Vectors, direction: int) -> None:
    """Multiply ``work.gathered`` with the block's matrix, or for ``BACKWARDS`` with its transpose.

    Bounds:
        The caller gives ``outputs`` with room for the product's outputs in whole panels. ``Tables`` requires that room
        at the end of ``num_slots`` and of ``num_spilled``, and ``gathered`` is declared with it. ``Job`` requires the
        matrix of each direction that its route uses, a ``Work`` for each thread, and two threads if it has a helper.
    """
    counters, stop = job.inputs.counters, _num_outputs(job, direction)
    if job.route.width > 1 or not job.has_helper:
        _compute(job, outputs, work.gathered, direction, 0, stop)
        return
    middle = _middle(job, direction)
    change(counters, REQUEST, IDLE, direction)
    _compute(job, outputs, work.gathered, direction, 0, middle)
    if change(counters, REQUEST, direction, IDLE):
        _compute(job, outputs, work.gathered, direction, middle, stop)
        return
    _wait_for_change(job, TAKEN)
    for output in range(middle, stop):
        outputs[output] = job.work[1].gathered[output]


@when(lambda route: route.has_products and route.width == 1)
def help_first_thread(job: Any) -> None:
    """Be the helper of thread 0 until it dismisses this one. The results go into this thread's ``gathered``.

    Bounds:
        They are those of :func:`multiply_block`. Only thread 1 of a job that has a helper calls this.
    """
    counters, outputs, inputs = job.inputs.counters, job.work[1].gathered, job.work[0].gathered
    request = IDLE
    while request != DISMISSED:
        request = _wait_for_change(job, IDLE)
        if FORWARDS <= request <= BACKWARDS and change(counters, REQUEST, request, TAKEN):
            _compute(job, outputs, inputs, request, _middle(job, request), _num_outputs(job, request))
            change(counters, REQUEST, TAKEN, IDLE)


@inline
def dismiss_helper(job: Any) -> None:
    """Let the helper return, if there is one, or keep it from waiting if it has yet to start."""
    change(job.inputs.counters, REQUEST, IDLE, DISMISSED)
