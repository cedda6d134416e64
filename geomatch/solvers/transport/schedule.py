"""After each pricing, decide whether to improve the level in hand, to refine it, or to stop."""

import math

from geomatch.result import gap_of
from geomatch.solvers.transport import sizes
from geomatch.solvers.transport.partition import is_whole
from geomatch.solvers.transport.state import A, B, Schedule, Treatment, Verdict, Work
from geomatch.solvers.transport.subproblem import Demand

WHOLE = 1 << 60  # as a block's size: the whole plan
MIN_ROUNDS, MAX_ROUNDS = 3, 8  # at one size: the first few rounds' votes cover the cuts
# After each round of simplex blocks on a coarse level, the gap that shows a plan to be right at
# long range. A fault there doubles with each finer level, where it also takes longer to mend.
COARSE_GAPS = 0.01, 0.022, 0.03, 0.05
WILD_GAP = 0.5  # this shows that the blocks disagree on more than constants
# The largest gaps, in goals, at which a step is worth trying.
TIGHTENING_REACH = 8  # after the opening
SINKHORN_REACH = 8
FURTHER_REACHES = {3: 3, 4: 1.5}  # of the same again, by the rounds so far
FAR_START = 24  # in goals: a finest level that will start so far off is opened before it is priced
MAX_GAIN = 12  # in goals: an opening that gains more is not priced
TIGHTENING_GAIN = 0.95  # of the gap: if more is left, it is not repeated
GROWTH = 4
MAX_ROWS_A_SITE, ROOMY = 16, 1.5  # with more rows, and so much capacity, patches are no faster
MAX_EXACT = 1024  # points in all: so few are solved to the optimum, whatever eps
BLOCK_PASSES = 16  # of pricing, at most: a block that stops far from its optimum has wild prices
WHOLE_PASSES = 32  # between checkpoints, at first
# The blocks in each round before a large plan is solved whole, and their passes.
# They spare it many pivots, and theirs are cheaper and made on several threads.
DOUBLING_BLOCKS, DOUBLING_PASSES = (8, 4, 2), 2
FINAL_SHARE = 0.999  # of eps; the rest is for rounding to the user's units
RESTORED_SHARE = 0.97  # of the goal; the rest is for a second search, which may prove less
COARSE_SHARE = 0.5  # of eps; the rest is for the detail that finer levels add
MAX_PRICE = 2.0**42  # in allowed gaps: above it, rounding takes a good part of the gap


def _finest_size(work: Work) -> int:
    return sum(
        side.clouds[min(side.finest, len(side.clouds) - 1)].size for side in work.state.sides
    )


def _levels_left(work: Work) -> int:
    return max(side.levels_left for side in work.state.sides)


def precision(work: Work) -> float:
    """The gap that a search or a block should reach."""
    return 0.0 if _finest_size(work) <= MAX_EXACT else work.state.schedule.goal


def demand(work: Work) -> Demand:
    """What this round asks of each block."""
    state, now = work.state, work.state.schedule
    passes = DOUBLING_PASSES if now.treatment is Treatment.DOUBLING else BLOCK_PASSES
    passes = WHOLE_PASSES << now.whole_rounds if now.block_size == WHOLE else passes
    patch_sizes = {
        Treatment.OPENING: sizes.OPENING_PATCHES,
        Treatment.PATCHES: sizes.MIDDLE_PATCHES,
        Treatment.PATCHES_AND_SINKHORN: sizes.LARGE_PATCHES,
    }.get(now.treatment, ())
    slack = min(now.gap or 1.0, 1.0) * work.mean_cost if is_sinkhorn_round(work) else None
    cost = work.mean_cost * state.total
    return Demand(
        precision(work),
        float(state.total),
        cost,
        passes,
        patch_sizes,
        slack,
        now.is_damped,
        # Between coarse levels, edges are short and the prices' slopes still change.
        trusts_prices=not _levels_left(work),
        is_rough=bool(_levels_left(work)) and not is_whole(work),
        is_brief=now.treatment is Treatment.DOUBLING,
    )


def is_sinkhorn_round(work: Work) -> bool:
    """Whether this round's prices come from Sinkhorn's iteration."""
    return work.state.schedule.treatment in (Treatment.SINKHORN, Treatment.PATCHES_AND_SINKHORN)


def votes_alone(work: Work) -> bool:
    """Whether older votes add nothing: this round's prices agree across blocks, or none do."""
    now = work.state.schedule
    return is_sinkhorn_round(work) or now.block_size == WHOLE or now.treatment is Treatment.DOUBLING


def sides_to_refine(work: Work) -> list[int]:
    """Those whose next level is the smaller, so that a few sites are soon all there."""
    sides = work.state.sides
    counts = {k: sides[k].clouds[-2].size for k in (A, B) if sides[k].levels_left}
    return [k for k, count in counts.items() if count <= 2 * min(counts.values())]


def begin_level(work: Work, _: int) -> bool:
    """Set the level's goal and the size of its blocks.

    What a level leaves wrong across more than a block of the next stays wrong. So the coarser it
    is, the larger are its blocks, and its goal is a share of what the finest level will cost.
    """
    state, before, eps = work.state, work.state.schedule, work.context.options.eps
    goal = eps * FINAL_SHARE
    if left := _levels_left(work):
        earlier, last = [0.0, 0.0, *before.level_costs][-2:]
        decay = min(max(last / earlier if earlier else 0.0, 0.25), 1.0)
        goal = math.prod([min(eps, 1.0) * COARSE_SHARE, *[decay] * left])
    scale = _finest_size(work) / sum(cloud.size for cloud in work.clouds)
    size = min(sizes.BLOCK_SIZE * max(scale / GROWTH, 1), _largest_block(work) / 2)
    state.schedule = Schedule(
        goal=goal,
        gap=before.gap,
        planned_size=int(size),
        first_gap=0.0 if left else before.first_gap / GROWTH,  # a guess, and seldom too high
        level_costs=before.level_costs,
    )
    return True


def _largest_block(work: Work) -> int:
    return sizes.largest_block(_finest_size(work))


def _is_over(work: Work, gap: float) -> bool:
    now = work.state.schedule
    if gap <= now.goal and (not gap or now.rounds or precision(work)):
        return True
    if _levels_left(work):
        enough = (0.0, *COARSE_GAPS)[min(now.simplex_rounds, len(COARSE_GAPS))]
        return now.whole_rounds > 0 or gap <= enough
    # Rounding alone is left to blame for the gap, and the run will say so.
    return now.idle_rounds > 1


def has_good_prices(work: Work) -> bool:
    """Whether earlier prices meet the goal, now that the plan is better."""
    state, now = work.state, work.state.schedule
    return not now.has_gone_back and 0 < _gap(
        state.cost, now.best_bound
    ) <= RESTORED_SHARE * precision(work)


def restore_prices(work: Work, _: int) -> bool:
    now = work.state.schedule
    work.state.prices, now.has_gone_back = now.best_prices, True
    return True


def _is_stalling(gaps: list[float], goal: float) -> bool:
    """Whether the gap grew, or two more rounds like the last would still miss the goal."""
    if gaps and gaps[-1] > WILD_GAP:
        return True
    if len(gaps) < 2:
        return False
    ratio = gaps[-1] / gaps[-2]
    is_slow = len(gaps) >= MIN_ROUNDS and gaps[-1] * ratio * ratio > goal
    return ratio >= 1 or is_slow or len(gaps) >= MAX_ROUNDS


def _next_treatment(work: Work, gap: float) -> Treatment:
    """Patches come first, then Sinkhorn's iteration if the goal is near, and else the simplex."""
    now = work.state.schedule
    last = now.treatment
    if _must_be_whole(work) or now.doubling_rounds or _has_roomy_sites(work):
        return Treatment.SIMPLEX
    if not now.rounds:
        return Treatment.OPENING
    if last is Treatment.OPENING:
        return Treatment.PATCHES
    is_near = not _levels_left(work) and gap <= SINKHORN_REACH * now.goal
    # Further patches would gain about a tenth as much as the last round of them.
    if last is Treatment.SIMPLEX or (last is Treatment.PATCHES and now.gain < now.goal * now.cost):
        return Treatment.SINKHORN if is_near else Treatment.SIMPLEX
    if last is not Treatment.PATCHES:
        reach = FURTHER_REACHES.get(now.rounds + _has_few_blocks(work), 0)
        is_near = not now.simplex_rounds and gap <= reach * now.goal
    return Treatment.PATCHES_AND_SINKHORN if is_near else Treatment.SIMPLEX


def _has_roomy_sites(work: Work) -> bool:
    """Patches cannot shift load between such sites: a site's spare is one entry, in one patch."""
    a, b = work.clouds
    is_roomy = work.state.sides[B].weights.rounded_total > ROOMY * work.state.total
    return work.has_capacity and is_roomy and a.size > MAX_ROWS_A_SITE * b.size


def _must_be_whole(work: Work) -> bool:
    is_wide = work.space.metric.dim > sizes.MAX_BLOCK_DIMENSIONS or work.state.is_dense
    return bool(is_wide or work.state.schedule.whole_rounds or not precision(work))


def _has_few_blocks(work: Work) -> bool:
    """Such a finest plan is solved whole in the time of a few more rounds, which may fail."""
    return not _levels_left(work) and work.state.plan.count <= 2 * GROWTH * sizes.BLOCK_SIZE


def _simplex_size(work: Work) -> int:
    """Blocks grow when they stall, up to the whole plan."""
    state, now = work.state, work.state.schedule
    if now.doubling_rounds:
        return WHOLE
    gives_up = now.rounds and _has_few_blocks(work) and not _must_be_whole(work)
    if gives_up or _is_stalling(now.gaps, now.goal):
        now.planned_size, now.gaps = now.planned_size * GROWTH, []
        if now.best_bound > max(state.bound, 0):
            state.prices, state.ballots = now.best_prices, []
    most = min(sizes.MIN_BLOCKS * now.planned_size, max(_largest_block(work), 2 * now.planned_size))
    return WHOLE if _must_be_whole(work) or state.plan.count <= most else now.planned_size


def _doubling_blocks(work: Work) -> tuple[int, ...]:
    """Those still to come before the whole plan. Earlier simplex rounds stand for the first."""
    now, blocks = work.state.schedule, sum(x.size for x in work.clouds) / sizes.BLOCK_SIZE
    if not now.rounds or _must_be_whole(work) or blocks <= 2:
        return ()
    is_large = blocks > sizes.MIN_BLOCKS and not _levels_left(work)
    counts = DOUBLING_BLOCKS if is_large else DOUBLING_BLOCKS[-2:]
    return counts[min(now.simplex_rounds, len(counts) - 1) + now.doubling_rounds :]


def _plan_round(work: Work, gap: float) -> None:
    state, now = work.state, work.state.schedule
    if now.rounds and now.treatment is Treatment.SIMPLEX:
        now.gaps.append(gap)
    now.resets_prices = state.span.high - state.span.low > MAX_PRICE * now.goal * now.cost
    best_gap = min(gap, _gap(state.cost, now.best_bound))
    now.treatment = _next_treatment(work, best_gap)
    now.is_damped = is_sinkhorn_round(work) and best_gap < gap
    if now.is_damped:
        state.prices, now.gap = now.best_prices, best_gap
    is_simplex = now.treatment is Treatment.SIMPLEX
    now.block_size = _simplex_size(work) if is_simplex else sizes.PATCHED_SIZE
    if now.block_size == WHOLE and (counts := _doubling_blocks(work)):
        now.treatment, now.block_size = Treatment.DOUBLING, -(-state.plan.count // counts[0])
        now.doubling_rounds += 1
    if now.doubling_rounds and not now.whole_rounds and now.best_bound > 0:
        # The last blocks stopped early, and their prices would choose edges that do not last.
        state.prices = now.best_prices
    now.rounds, now.is_tightened = now.rounds + 1, False
    now.simplex_rounds += now.treatment is Treatment.SIMPLEX


def _should_tighten(work: Work, gap: float, before: float | None) -> bool:
    """Before the second round, the plan is seldom good enough for that to help.

    A round on the whole plan is so slow that tightening is repeated while it gains.
    """
    now = work.state.schedule
    if now.is_tightened:
        return now.block_size == WHOLE and gap < TIGHTENING_GAIN * (before or 0.0)
    if now.is_exhausted or not now.rounds:
        return False
    return now.rounds > 1 or gap <= TIGHTENING_REACH * now.goal


def is_worth_pricing(work: Work) -> bool:
    """Not if the level starts far off, or the opening gains so much that its cuts leave a gap.

    Nor while blocks double, since they stop far from their optimum, unless earlier prices will do.
    """
    now = work.state.schedule
    if now.treatment is Treatment.DOUBLING:
        return now.has_gone_back
    if not now.rounds:
        return now.first_gap <= FAR_START * now.goal or not precision(work)
    gain = now.cost - work.mean_cost
    return now.treatment is not Treatment.OPENING or gain <= MAX_GAIN * now.goal * work.mean_cost


def plan_unpriced(work: Work, _: int) -> bool:
    """Go on to the next round without measuring the gap."""
    work.state.schedule.cost, work.state.schedule.verdict = work.mean_cost, Verdict.IMPROVE
    _plan_round(work, math.inf)
    return True


def judge(work: Work, _: int) -> bool:
    """Measure the gap, and give the verdict."""
    state, now = work.state, work.state.schedule
    before, gap = now.gap, _gap(state.cost, state.bound)
    now.gap = gap
    now.first_gap = now.first_gap if now.rounds else gap
    now.whole_rounds += now.block_size == WHOLE and not now.is_tightened
    is_idle = now.is_exhausted and work.mean_cost > now.cost / 2
    now.gain = now.gain if now.is_tightened else now.cost - work.mean_cost
    now.idle_rounds, now.cost = (now.idle_rounds + 1) * is_idle, work.mean_cost
    if state.bound > now.best_bound:
        now.best_bound, now.best_prices = state.bound, state.prices
    if _is_over(work, gap):
        now.verdict = Verdict.REFINE if sides_to_refine(work) else Verdict.SOLVED
        now.level_costs.append(now.cost)
    elif _should_tighten(work, gap, before):
        now.verdict, now.is_tightened = Verdict.TIGHTEN, True
    else:
        now.verdict = Verdict.IMPROVE
        _plan_round(work, gap)
    return True


def _gap(cost: int, bound: int) -> float:
    """Of two exact sums, which may be too large for floats."""
    return gap_of(1.0, min(max(bound, 0), 2 * cost) / cost) if cost else 0.0
