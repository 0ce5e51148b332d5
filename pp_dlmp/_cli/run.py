"""`pp-dlmp run`: clear the market and write the results."""

from argparse import Namespace

from .._errors import InfeasibleError, SolverError, warn
from .._inputs.series.samples import pointers
from .._refusals import refuse_pairs
from .._results.assess_risk import assess_risk
from .._run_market import run_market
from .._studies.part_files import CLEARED, INFEASIBLE
from .._studies.realtime.replanning import run_realtime
from .._studies.rolling import run_rolling
from .._studies.study import Study
from .inputs import build_net, clearing_options, given, input_files
from .outputs import Outputs
from .plain_tables import paid_in_words
from .uncertainty import actual_net, draw_samples

_WINDOWS = "windows"


def execute(args: Namespace) -> None:
    outputs = Outputs(
        args.out, args.format, [*input_files(args), *(actual.file for actual in args.actual)]
    )
    net = build_net(args)
    draw_samples(net, args)
    actual = actual_net(net, args)
    options = clearing_options(args)
    refuse_pairs({"--marginal-emissions": args.marginal_emissions, "--rolling": args.rolling})
    if args.rolling:
        options |= given(args, "window_hours", "look_ahead_hours", "carbon_period")
        study = run_rolling(net, args.out / _WINDOWS, **options)
        print(study, outputs.write_study(study), sep="\n")
        _raise_for_uncleared(study)
    else:
        result = run_market(net, **options)
        if args.marginal_emissions and not result.marginal_emissions.any(axis=None):
            warn("All marginal emissions are 0. Give the upstream grid's factor with --emission.")
        risk = assess_risk(result) if any(pointers(net)) else None
        realtime = None if actual is None else run_realtime(result, actual)
        written = outputs.write_result(net, result, risk, realtime)
        if len(net.bus) == 1 and realtime is None:  # a depot or a building asks what it pays
            print(paid_in_words(result))
        print(
            *(answer for answer in (result, risk, realtime, written) if answer is not None),
            sep="\n",
        )
        if realtime is not None and (realtime.steps["status"] == "failed").any():
            raise InfeasibleError("Some steps failed in real time; realtime_steps says why.")


def _raise_for_uncleared(study: Study) -> None:
    uncleared = study.summary[study.summary["status"] != CLEARED]
    failed = uncleared[uncleared["status"] != INFEASIBLE]
    for error, windows in (SolverError, failed), (InfeasibleError, uncleared):
        if len(windows):
            raise error(f"In the window from {windows.index[0]}: " + windows["message"].iloc[0])
