"""How options are stored: once, or as a file that the options after it describe."""

import argparse
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from .._errors import warn

_DESCRIBED = "--prices, --sell-prices, --emission, --profile, --actual, --tariff or --fleet"


class Once(argparse.Action):
    """Store an option's value, and warn if it was given before with another."""

    def __call__(self, _: ArgumentParser, args: Namespace, value: Any, flag: Any = None) -> None:
        earlier = vars(args).setdefault("given_options", {})
        if earlier.get(self.dest, value) != value:
            warn(f"{flag} is given twice, and only the last one counts. Give it once.")
        earlier[self.dest] = value
        setattr(args, self.dest, value)


class OnceOrNot(argparse.BooleanOptionalAction):
    def __call__(self, parser: Any, args: Namespace, value: Any, flag: Any = None) -> None:
        Once.__call__(self, parser, args, not flag.startswith("--no-"), flag)  # type: ignore[arg-type]


class ProfileColumn(argparse.Action):
    def __call__(self, _: ArgumentParser, args: Namespace, value: Any, flag: Any = None) -> None:
        if not args.profile:
            raise argparse.ArgumentError(self, "must follow the --profile that it belongs to")
        args.profile = [*args.profile[:-1], args.profile[-1]._replace(header=value)]


class File(Once):
    """Store a file, and make it the one that --column, --unit and the like describe."""

    def __call__(self, parser: Any, args: Namespace, value: Any, flag: Any = None) -> None:
        super().__call__(parser, args, value, flag)
        args.last_file = (self.dest, 0) if isinstance(value, Path) and flag != "--market" else None


class Files(argparse.Action):
    """As `File`, for an option that is repeatable."""

    def __call__(self, _: ArgumentParser, args: Namespace, value: Any, flag: Any = None) -> None:
        earlier = getattr(args, self.dest) or []
        setattr(args, self.dest, [*earlier, value])
        args.last_file = self.dest, len(earlier)


class OfLastFile(argparse.Action):
    def __call__(self, _: ArgumentParser, args: Namespace, value: Any, flag: Any = None) -> None:
        if not (file := getattr(args, "last_file", None)):
            raise argparse.ArgumentError(self, f"must follow the file of {_DESCRIBED}")
        if file[0] == "fleet" and self.dest == "stamps":
            raise argparse.ArgumentError(self, "does not apply to a --fleet")
        of_file = vars(args).setdefault("file_options", {}).setdefault(file, {})
        if self.dest == "time_column":
            value = [*of_file.get(self.dest, []), value]
        elif of_file.get(self.dest, value) != value:
            warn(f"{flag} is given twice for one file, and only the last one counts. Give it once.")
        of_file[self.dest] = value


def file_options(args: Namespace, option: str, number: int = 0) -> dict[str, Any]:
    """Return the reader's keywords that were given after this file."""
    return dict(getattr(args, "file_options", {}).get((option, number), {}))
