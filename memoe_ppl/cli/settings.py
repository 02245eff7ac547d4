"""The command's options for ``expert_covariance=`` and ``fixed=``."""

import argparse
from typing import Any


def add_settings(group: "argparse._ActionsContainer") -> None:
    group.add_argument(
        "--expert-covariance",
        choices=["shared", "proportional", "separate"],
        default="shared",
        help="of the random effects, with --labels subject (default: shared)",
    )
    group.add_argument(
        "--fixed",
        nargs="+",
        action=_Fixed,
        metavar="NAME=VALUE",
        help='hold parameters at values, by their names in the summary: "beta[0, t]=0"',
    )


class _Fixed(argparse.Action):
    """Gathers a dict, over all uses of the option."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        fixed = dict(getattr(namespace, self.dest) or {})
        for text in values:
            name, _, number = text.rpartition("=")  # a term's name may hold = itself
            try:
                value = float(number)
            except ValueError:
                name = ""
            if not name.strip():
                parser.error(f'--fixed takes NAME=VALUE, such as "beta[0, t]=0", not {text!r}')
            if fixed.setdefault(name.strip(), value) is not value:
                parser.error(f"--fixed names {name.strip()!r} twice")
        setattr(namespace, self.dest, fixed)
