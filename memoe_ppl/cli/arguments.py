"""The command's arguments and help."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from memoe_ppl import __version__
from memoe_ppl.cli.censor import add_censor
from memoe_ppl.cli.settings import add_settings
from memoe_ppl.cli.tables import add_reading_options
from memoe_ppl.families import BUILT_IN
from memoe_ppl.untyped import Options

_EXAMPLES = """examples:
  memoe fit visits.csv "y ~ years + age + (1 + years | id)" --experts 3 --out fit
  memoe select visits.csv "y ~ years + age + (1 + years | id)" --candidates 1 2 3 4
  memoe backtest visits.csv "y ~ years + (1 + years | id)" --time years --origins 2 4 --out check
  memoe predict fit/fit.nc next_visits.csv --out predictions.csv

exit status: 0 done, 1 no fit or no convergence, 2 bad input, 130 interrupted"""

# Each option's shortest form, where a later option has made that ambiguous.
_SHORTEST = {
    "memoe fit": {"--experts": "--ex", "--starts": "--st", "--codes": "--c", "--na": "--n"},
    "memoe select": {"--candidates": "--c", "--encoding": "--e", "--text": "--t", "--na": "--n"},
    "memoe predict": {"--history": "--hi", "--codes": "--c", "--na": "--n"},
}


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if args is not None:
            end = args.index("--") if "--" in args else len(args)
            args = [*map(self._in_full, args[:end]), *args[end:]]
        return super().parse_known_args(args, namespace)

    def _in_full(self, word: str) -> str:
        name = word.partition("=")[0]
        for option, shortest in _SHORTEST.get(self.prog, {}).items():
            if name != "--start" and name.startswith(shortest) and option.startswith(name):
                return word.replace(name, option, 1)
        return word

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"memoe: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="memoe",
        description="Mixed-effects mixtures of experts for repeated measurements.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"memoe {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    fit = _command(
        commands, "fit", "Fit a model; write its summary, the saved fit, plots and a report."
    )
    _model(fit).add_argument("--experts", type=int, default=2, metavar="K", help="default: 2")
    fit.add_argument("--out", type=Path, required=True, metavar="FOLDER", help="for the results")
    fit.add_argument("--time", metavar="COLUMN", help="also plot trajectories and gate along it")
    fit.add_argument(
        "--start", type=Path, metavar="FIT", help="optimise from this fit.nc in place of the search"
    )
    fit.add_argument(
        "--errors",
        choices=["small-sample", "sandwich", "model"],
        help="the kind of standard error (default: small-sample)",
    )

    select = _command(commands, "select", "Choose the number of experts.")
    _model(select)
    add = select.add_argument
    add(
        "--candidates",
        type=int,
        nargs="+",
        default=[1, 2, 3, 4, 5],
        metavar="K",
        help="default: 1 to 5",
    )
    add("--by", choices=["bic", "aic", "icl", "cv"], default="bic", help="default: bic")
    add("--folds", type=int, default=5, help="for --by cv (default: 5)")
    add("--split", choices=["subjects", "rows"], default="subjects", help="what a fold holds out")
    add("--out", type=Path, metavar="FOLDER", help="also write the table, its plot and a report")
    add("--time", metavar="COLUMN", help="for the mean curves in the report")
    for command in fit, select:
        command.add_argument("--no-report", action="store_true", help="write no HTML report")

    backtest = _command(
        commands, "backtest", "Score forecasts of held-out subjects, and save their calibration."
    )
    _model(backtest).add_argument(
        "--experts", type=int, nargs="+", default=[2], metavar="K", help="one or more (default: 2)"
    )
    add = backtest.add_argument
    numbers: Options = {"type": float, "nargs": "+"}
    add("--time", required=True, metavar="COLUMN", help="numeric; the formula need not use it")
    add("--origins", required=True, metavar="TIME", help="to forecast from", **numbers)
    add("--horizons", metavar="END", help="of the table's bands (default: chosen)", **numbers)
    add("--levels", default=[0.8, 0.95], metavar="P", help="default: 0.8 0.95", **numbers)
    add("--folds", type=int, default=5, help="default: 5")
    add("--cut-training", action="store_true", help="fit to nothing after the origin")
    _scale(backtest, "score")
    add("--out", type=Path, metavar="FOLDER", help="for the tables, plot and calibration.json")

    predict = _command(
        commands, "predict", "Predict new rows from a saved fit, with prediction sets."
    )
    add = predict.add_argument
    add("fit", type=Path, help="a fit.nc written by 'memoe fit'")
    add("table", type=Path, help="the new rows")
    add("--history", type=Path, metavar="TABLE", help="further observed rows of their subjects")
    add(
        "--history-includes-training",
        choices=["yes", "no"],
        help="whether --history repeats its subjects' training rows (default: judged from it)",
    )
    add("--population", action="store_true", help="ignore what is known of each subject")
    add("--level", type=float, default=0.95, help="of the sets (default: 0.95)")
    add("--calibration", type=Path, metavar="JSON", help="of the sets, from 'memoe backtest'")
    add("--rule", choices=["mean", "top-expert"], default="mean", help="default: mean")
    _scale(predict, "predict")
    add("--out", type=Path, metavar="CSV", help="default: standard output")

    for command in fit, select, backtest, predict:
        command.add_argument("--force", action="store_true", help="overwrite existing results")
        command.add_argument("--quiet", action="store_true", help="show no progress")
        command.add_argument(
            "--no-cache", action="store_true", help="keep no compiled code in your cache folder"
        )
        add_reading_options(command)
    return top


def _command(
    commands: "argparse._SubParsersAction[_Parser]", name: str, text: str
) -> argparse.ArgumentParser:
    return commands.add_parser(name, help=text, description=text)


def _scale(command: argparse.ArgumentParser, verb: str) -> None:
    command.add_argument(
        "--scale",
        choices=["formula", "original"],
        default="formula",
        help=f"with log(y) on the left, {verb} log(y) (default) or y itself",
    )


def _model(command: argparse.ArgumentParser) -> "argparse._ActionsContainer":
    command.add_argument(
        "table", type=Path, help="CSV, TSV, Excel, Parquet, Stata, SPSS or SAS; one row a visit"
    )
    command.add_argument(
        "formula", help='as in lme4, such as "y ~ t + (1 | id)"; with no bar term, a plain MoE'
    )
    group = command.add_argument_group("model")
    add = group.add_argument
    add("--gate", metavar="FORMULA", help='such as "~ t" (default: the experts\' terms)')
    add("--random-mean", metavar="FORMULA", help="subject-level terms of the random effects' mean")
    add("--subject", metavar="COLUMN", help="the subjects, for a formula with no bar term")
    add(
        "--family",
        choices=BUILT_IN,
        default="gaussian",
        help="default: gaussian",
    )
    add_censor(group)
    add(
        "--labels",
        choices=["observation", "subject"],
        default="observation",
        help="one expert a row (default), or one a subject",
    )
    add("--shared-terms", nargs="+", default=[], metavar="TERM", help="the same in every expert")
    add("--shared-variance", action="store_true", help="one sigma for all experts")
    add_settings(group)
    add(
        "--method",
        choices=["quadrature", "laplace-em"],
        default="quadrature",
        help="the exact likelihood (default), or the paper's algorithm",
    )
    add("--starts", type=int, metavar="N", help="default: 10, and more if they disagree")
    add("--weights", metavar="COLUMN", help="subject weights")
    add(
        "--missing",
        choices=["drop", "raise"],
        default="drop",
        help="incomplete rows (default: drop)",
    )
    add("--seed", type=int, default=0, help="default: 0")
    return group
