"""A service's `--config` file, and reading it again at SIGHUP.

The file gives the options' defaults, so a flag goes before a variable, and a variable before the file.
No error repeats the library or a channel, since a URL may hold a password.
"""

import asyncio
import difflib
import logging
import tomllib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from ..shared import UserError, decode_text, reason, unix_lines
from ..terminal import LogLevel, set_log_level
from ._help import ARGUMENTS

log = logging.getLogger(__name__)

ONLY_READING = object()
"""As a context's `obj`, it has the command return its config, and run nothing."""

_LARGEST_FILE_BYTES = 1 << 20


# Typer keeps its type for a parameter private, so that is Any here.
def _key_of(parameter: Any) -> str:
    return str(parameter.opts[0]).removeprefix("--").replace("_", "-")


def _load(context: typer.Context, path: Path | None) -> Path | None:
    if path is None or context.resilient_parsing:
        return path
    parameters = {_key_of(parameter): parameter for parameter in context.command.params}
    del parameters["config"]
    context.default_map = {}
    for key, value in _read(path).items():
        if not (parameter := parameters.get(key)):
            raise UserError(
                f"{path} has the unknown key {key!r:.80}; {_likely_meaning(key, value, parameters)}"
            )
        try:
            context.default_map[str(parameter.name)] = text = _as_typed(parameter, value, path.parent)
            parameter.process_value(context, text)
        except typer.BadParameter as error:
            raise UserError(f"{path} has a wrong value for {key}: {error.message}") from error
    return path


ConfigFile = Annotated[
    Path | None,
    typer.Option(
        "--config",
        envvar="XORCAST_CONFIG",
        metavar="FILE",
        is_eager=True,
        callback=_load,
        help='Take options from this TOML file, as in link-rate = "10M". SIGHUP reads it again.',
    ),
]
LogLevelOption = Annotated[LogLevel, typer.Option(case_sensitive=False, help="The least that is logged.")]


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE_BYTES + 1)
        if len(data) > _LARGEST_FILE_BYTES:
            raise UserError(f"{path} is too large for a file of settings; check --config")
        text = unix_lines(decode_text(data))
        return tomllib.loads(text)
    except OSError as error:
        raise UserError(f"cannot read {path}: {reason(error)}; check --config") from error
    except UnicodeDecodeError as error:
        raise UserError(f"{path} is not Unicode text; save it as UTF-8") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UserError(f'{path} is not TOML: {error}; write lines such as link-rate = "10M"') from error


def _likely_meaning(key: str, value: object, keys: Collection[str]) -> str:
    spelt = key.lower().replace("_", "-").removeprefix("xorcast-").lstrip("-")
    longer = [other for other in keys if spelt in other.split("-")]
    if alike := difflib.get_close_matches(spelt, keys, 1, 0.75) or longer:
        return f"did you mean {' or '.join(alike)}?"
    if isinstance(value, dict):
        return "write the keys with no [section] above them"
    return "the keys are the options that --help lists, without their dashes"


def _as_typed(parameter: Any, value: object, folder: Path) -> str | list[str]:
    """As it would stand on the command line. A path is relative to the file."""
    if parameter.multiple:
        pairs = [f"{name}={item}" for name, item in value.items()] if isinstance(value, dict) else None
        return pairs or [str(item) for item in (value if isinstance(value, list | dict) else [value])]
    if isinstance(value, list | dict):
        raise typer.BadParameter("give one value, and no list or table")
    is_path = parameter.metavar in ("FILE", "DIR") or (parameter.name == "library" and ":" not in str(value))
    return str(folder.absolute() / Path(str(value)).expanduser()) if is_path else str(value)


class Reloader:
    """Make it in the command, pass `on_hangup` to `run_until_stopped`, and keep `run` going as a task."""

    def __init__(self, context: typer.Context, token: str | None, live_keys: Collection[str] = ()) -> None:
        self._hung_up = asyncio.Event()
        self.on_hangup = self._hung_up.set
        self._first = self._latest = context
        self._token = token
        self._live_keys = {"log-level", *live_keys}
        set_log_level(context.params["log_level"])

    async def run(self, apply: Callable[[Any], None] = lambda config: None) -> NoReturn:
        """`apply` is given the command's config, each time that it has been read again."""
        while True:
            self._warn_of_overruled()
            await self._hung_up.wait()
            self._hung_up.clear()
            try:
                context, config = await asyncio.to_thread(self._read_again)
            except (UserError, typer.TyperException) as error:
                log.error("the settings stay as they were: %s", error)
                continue
            changed = [key for key in _differing(self._latest, context) if key in self._live_keys]
            waiting = [key for key in _differing(self._first, context) if key not in self._live_keys]
            if config.token != self._token:
                waiting.append("the token")
            self._latest = context
            apply(config)
            set_log_level(context.params["log_level"])
            log.info("read the settings again; changed: %s", ", ".join(changed) or "nothing")
            if waiting:
                log.warning("a restart is needed for the change of %s", ", ".join(waiting))

    def _read_again(self) -> tuple[Any, Any]:
        first = self._first
        arguments = list(first.meta[ARGUMENTS])
        with first.command.make_context(first.info_name, arguments, obj=ONLY_READING) as context:
            return context, first.command.invoke(context)

    def _warn_of_overruled(self) -> None:
        context = self._latest
        for parameter in context.command.params:
            source = context.get_parameter_source(name := str(parameter.name))
            if name in (context.default_map or ()) and source and source.name == "ENVIRONMENT":
                log.warning(
                    "%s in the settings has no effect, since a variable goes first", _key_of(parameter)
                )


def _differing(old: Any, new: Any) -> list[str]:
    return [
        _key_of(option) for option in old.command.params if old.params[option.name] != new.params[option.name]
    ]
