"""Finds a user's own merge rule, and checks that it is one before anything is started."""

import importlib
import importlib.util
import inspect
import sys
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ....shared import UserError
from ._rule_protocol import MergeRule

_OURS = Path(__file__).parent


@dataclass(frozen=True)
class CustomRule:
    """A user's rule, with the name that logs and /stats give it."""

    name: str
    rule: MergeRule

    def __str__(self) -> str:
        return self.name


def import_rule(name: str) -> CustomRule:
    """`name` is `module:name`, of a class or an instance. Raises `UserError`."""
    module_name, _, attribute = name.partition(":")
    if not attribute.isidentifier() or not all(map(str.isidentifier, module_name.split("."))):
        raise UserError(f"--merge {name} is not MODULE:NAME; for Greedy in ./rules.py, give rules:Greedy")
    try:
        _look_in_current_folder(module_name)
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        raise UserError(
            f"cannot import --merge {name}: {describe_error(error)}; "
            "give a working module that is installed or in the current folder"
        ) from error
    if not hasattr(module, attribute):
        source = getattr(module, "__file__", None) or module_name
        raise UserError(f"cannot import --merge {name}: {source} has no {attribute}; check the name")
    return check_rule(getattr(module, attribute), name)


def check_rule(candidate: Any, name: str | None = None) -> CustomRule:
    """A class is called with no arguments. Raises `UserError`."""
    kind = candidate if isinstance(candidate, type) else type(candidate)
    name = name or f"{kind.__module__}:{kind.__qualname__}"
    no_rule = UserError(f"{name} is no merge rule; give a class or an object with a method merge(queue)")
    if not hasattr(candidate, "merge"):
        raise no_rule
    try:
        rule = candidate() if candidate is kind else candidate
    except (Exception, SystemExit) as error:
        raise UserError(
            f"cannot make the merge rule {name}: {describe_error(error)}; name an instance of it"
        ) from error
    if not _takes_one_argument(rule.merge) or inspect.iscoroutinefunction(rule.merge):
        raise no_rule
    return CustomRule(name, rule)


def describe_error(error: BaseException) -> str:
    """What a user's code raised and where, in one line, as no traceback is shown."""
    frames = traceback.extract_tb(error.__traceback__)
    text = " ".join("".join(traceback.format_exception_only(error)).split())
    outside = [frame for frame in frames if Path(frame.filename).parent != _OURS]
    theirs = [frame for frame in outside if "importlib" not in frame.filename]
    return f"{text} ({Path(theirs[-1].filename).name}, line {theirs[-1].lineno})" if theirs else text


def _look_in_current_folder(module_name: str) -> None:
    """Only if need be, and last, so that no file there can take the place of an installed module."""
    if importlib.util.find_spec(module_name.partition(".")[0]) is None:
        sys.path.append(str(Path.cwd()))


def _takes_one_argument(method: Any) -> bool:
    try:
        inspect.signature(method).bind(None)
    except TypeError:
        return False
    except ValueError:
        pass  # Compiled code may have no signature to read.
    return True
