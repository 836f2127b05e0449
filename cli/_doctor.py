"""`xorcast doctor`."""

import json

import typer

from ..client import Finding, diagnose
from ..shared import read_token
from ..terminal import run_until_stopped
from ._options import Interface, Json, ServerUrl, TlsCa, TokenFile


def doctor(
    server_url: ServerUrl,
    interface: Interface = None,
    token_file: TokenFile = None,
    tls_ca: TlsCa = None,
    as_json: Json = False,
) -> None:
    """Check, from a client's machine, the control link, multicast, MTU, buffers, loss and rate.

    Example: xorcast doctor http://127.0.0.1:8700
    """
    findings = run_until_stopped(diagnose(server_url, interface, read_token(token_file), tls_ca))
    if findings is None:
        raise typer.Exit(130)
    is_ok = all(_status(finding) != "fail" for finding in findings)
    if as_json:
        checks = {
            it.check: {"status": _status(it), "found": it.found, "remedy": it.remedy} for it in findings
        }
        print(json.dumps({"ok": is_ok, "checks": checks}))
    else:
        for finding in findings:
            print(f"{_status(finding):<5} {finding.check:<10} {finding.found}")
            if finding.remedy:
                print(f"{'':<16} → {finding.remedy}")
    raise typer.Exit(0 if is_ok else 1)


def _status(finding: Finding) -> str:
    if finding.remedy is None:
        return "ok"
    return "fail" if finding.is_fatal else "warn"
