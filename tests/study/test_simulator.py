import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

from idnc_net.coding import Encoder, LossMatrix
from idnc_net.coding.audience import Audience
from idnc_net.errors import InputError
from idnc_net.study import Scenario, expected_arq, expected_rlnc, run_block, simulate
from idnc_net.study.estimates import SampleMean
from idnc_net.study.reports import POLICIES, Reports
from tools.theory.paper_table import REFERENCE


def run(trials, **fields):
    return simulate([Scenario(**fields)], trials, workers=1)[0]


def test_a_block_over_given_losses():
    lost = [[1, 0, 0, 0], [0, 1, 0, 1]]
    result = run_block(lost, 3, "packing")
    assert (result.coding_sets, result.rounds, result.delay) == ([(0, 1), (1,)], 2, 1.5)
    assert run_block(lost, 3, "arq", "slot").coding_sets == [(0,), (1,)]
    assert run_block([[1, 1, 0]], 2, "rlnc").delay == 2
    assert run_block([[0, 0]], 2, "optimal").delay is None


def test_the_closed_forms_in_cases_known_by_heart():
    assert expected_rlnc(100, [0.2]) == pytest.approx(25)
    assert expected_rlnc(16_384, [0.5, 0]) == pytest.approx(16_384)
    assert expected_arq(3, [0.5, 0.5]) == pytest.approx(3 * (8 / 3 - 1))
    assert expected_rlnc(5, [0]) == 0


@pytest.mark.parametrize(("encoder", "form"), [("rlnc", expected_rlnc), ("arq", expected_arq)])
@pytest.mark.parametrize(
    ("loss", "rates", "feedback"),
    [(0.2, [0.2] * 8, "round"), ("7x5%,40%", [0.05] * 7 + [0.4], "slot")],
)
def test_the_simulator_agrees_with_the_closed_forms(encoder, form, loss, rates, feedback):
    outcome = run(600, receivers=8, loss=loss, encoder=encoder, feedback=feedback)
    assert abs(outcome.transmissions - form(15, rates)) < 1.5 * outcome.transmissions_ci95 < 0.7


@pytest.mark.parametrize("scheme", REFERENCE[0.2, 45])
def test_the_hardest_row_of_the_reference_table(scheme):
    outcome = run(150, receivers=45, loss=0.2, encoder=scheme[0], feedback=scheme[1])
    expected = REFERENCE[0.2, 45][scheme]
    assert (outcome.transmissions, outcome.delay) == pytest.approx(expected, rel=0.05)


def test_packing_is_within_two_percent_of_the_ideal_code_on_a_large_window():
    for loss in ("5%", "burst:5%:8"):
        strict, ideal = (
            run(3, packets=2048, receivers=45, loss=loss, encoder=name)
            for name in ("packing", "rlnc")
        )
        assert 1 <= ideal.throughput / strict.throughput < 1.02


@pytest.mark.slow
def test_adaptive_is_within_two_percent_where_packing_is_not():
    strict, adaptive, ideal = (
        run(1, packets=2048, receivers=45, loss="20%", encoder=name).throughput
        for name in ("packing", "adaptive", "rlnc")
    )
    assert 1 <= ideal / adaptive < 1.02 < ideal / strict


def test_a_seed_gives_the_same_result_wherever_it_runs():
    scenarios = [
        Scenario(100, 4, "burst:10%:3,5%", name, feedback_loss=0.2)
        for name in ("dense", "idnc_net.coding.encoders.arq:Arq")
    ]
    progress = []
    alone = simulate(scenarios, 45, seed=5, workers=1, on_progress=lambda *p: progress.append(p))
    assert progress[-1] == (90, 90) and len(progress) > 2
    assert simulate(scenarios, 45, seed=5, workers=3) == alone
    spawned = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    for executor in (ThreadPoolExecutor(2), spawned):
        with executor:
            assert simulate(scenarios, 45, seed=5, executor=executor) == alone
    assert simulate(scenarios, 45, seed=6, workers=1) != alone


def test_lost_reports_cost_rounds():
    clean, lossy = (run(100, feedback_loss=loss) for loss in (0, 0.5))
    assert lossy.rounds > 1.5 * clean.rounds


@pytest.mark.parametrize(
    ("policy", "rate", "wants"),
    [("skip", 0.2, None), ("worst", 0.2, 0b11), ("likely", 0.2, 0b10), ("likely", 0.6, 0b11)],
)
def test_what_each_policy_makes_of_a_silent_receiver(policy, rate, wants):
    reports = Reports(0.5, policy, [rate], seed=10)  # Of two reports, only the first arrives.
    audience = Audience(LossMatrix(2, (0b11,)))
    assert reports.collect(audience)[1] == [0]
    reports.note_sent(0b01)
    believed, receivers = reports.collect(audience)
    assert [believed.wants[receiver] for receiver in receivers] == [wants] * bool(wants)
    assert audience.wants == [0b11]


@pytest.mark.parametrize("encoder", ["packing", "buffered", "rlnc", "hlnc"])
def test_policies_matter_only_when_reports_are_lost(encoder):
    def cost(policy, loss):
        fields = {"receivers": 6, "encoder": encoder, "feedback": "slot", "lost_reports": policy}
        return run(20, feedback_loss=loss, **fields).transmissions

    [clean] = {cost(policy, 0) for policy in POLICIES}
    ideal = encoder == "rlnc"
    assert all((cost(policy, 0.8) == clean) == ideal for policy in ("skip", "worst", "likely"))


def test_the_likely_state_beats_the_worst():
    worst, likely = (
        run(60, feedback="slot", feedback_loss=0.5, lost_reports=policy)
        for policy in ("worst", "likely")
    )
    assert likely.transmissions < 0.95 * worst.transmissions


def test_coding_gains_nothing_alone_or_when_all_lose_the_same(tmp_path):
    (trace := tmp_path / "a,b.txt").write_text("0010011000001\n")
    for fields in ({"receivers": 1}, {"receivers": 5, "loss": f"trace:{trace}"}):
        costs = {
            run(30, encoder=name, **fields).transmissions for name in ("arq", "optimal", "rlnc")
        }
        assert len(costs) == 1


def test_the_first_trial_replays_a_trace_from_its_start(tmp_path):
    (trace := tmp_path / "trace").write_text("1000000\n0101000\n")
    outcome = run(1, packets=3, receivers=2, loss=f"trace:{trace}")
    assert (outcome.transmissions, outcome.delay, outcome.delay_ci95) == (2, 1.5, None)


def test_the_interval_is_students():
    for count, quantile in ((3, 4.303), (11, 2.228), (31, 2.042)):
        tally = SampleMean()
        for value in range(count):
            tally.add(value)
        expected = quantile * statistics.stdev(range(count)) / count**0.5
        assert tally.ci95 == pytest.approx(expected, rel=0.002)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"loss": "100%"}, "never finishes"),
        ({"loss": "0,1"}, "receiver 2 gets nothing"),
        ({"loss": "5000x1%"}, "4,096 receivers"),
        ({"packets": 10**9}, "packets must be"),
        ({"receivers": 0}, "receivers must be"),
        ({"packets": 16_384, "receivers": 4096}, "at most"),
        ({"feedback": "often"}, "round or slot"),
        ({"feedback_loss": 1}, "below 100%"),
        ({"lost_reports": "hope"}, "skip, ask, worst, likely"),
        ({"encoder": "hlnc", "packets": 2000}, "hlnc takes at most"),
    ],
)
def test_bad_scenarios_are_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        run(1, **fields)


@pytest.mark.parametrize(
    ("sets", "cause"),
    [
        ([], "planned nothing"),
        ([(9,)], "from 0 to 1"),
        ([(0, 0)], "distinct"),
        ([3], "returned 3"),
        ([(1,)], "no wanted packet"),
    ],
)
def test_a_faulty_encoder_is_named_instead_of_hanging(sets, cause):
    class Faulty(Encoder):
        name = "faulty"

        def plan(self, matrix, options):
            return sets

    with pytest.raises(InputError, match=cause):
        run_block([[1, 0]], 2, Faulty())
    with pytest.raises(InputError, match="worker processes"):
        simulate([Scenario(encoder=Faulty())], workers=2)


@pytest.mark.parametrize(("claim", "cause"), [(True, "conflicting"), (False, "nobody decoded")])
def test_an_encoder_whose_sets_nobody_can_decode_is_stopped(claim, cause):
    class Greedy(Encoder):
        name = "greedy"
        strict = claim

        def plan(self, matrix, options):
            return [(0, 1)]

    with pytest.raises(InputError, match=cause):
        run_block([[1, 1]], 2, Greedy())


@pytest.mark.parametrize("feedback", ["round", "slot"])
def test_an_exception_in_a_users_encoder_is_traced_to_its_line(feedback):
    class Careless(Encoder):
        name = "careless"

        def plan(self, matrix, options):
            return [matrix.wants_set(7)]

    line = Careless.plan.__code__.co_firstlineno + 1
    cause = rf"'careless' raised IndexError at .*test_simulator.py, line {line}:"
    with pytest.raises(InputError, match=cause):
        run_block([[1, 0]], 2, Careless(), feedback)
