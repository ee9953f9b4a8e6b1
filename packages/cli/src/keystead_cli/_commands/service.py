"""serve, status, health, doctor, and the provider and cache commands."""

import click

import keystead
from keystead_cli import _gc, _passphrases
from keystead_cli._command_classes import command, global_option
from keystead_cli._connection import client, connect, connect_or_open, run_locally
from keystead_cli._options import json_option, passphrase_file_option
from keystead_cli._reports import count, print_fields, print_json, print_table, report
from keystead_cli._terminal import printable, styled

store_passphrase_option = passphrase_file_option(
    "The store's passphrase. Default: KEYSTEAD_PASSPHRASE_FILE."
)


@command("serve", "keystead serve\nkeystead serve --workers 4 --config /etc/keystead/keystead.toml")
@click.option(
    "--workers",
    type=click.IntRange(1),
    default=1,
    metavar="N",
    help="The number of worker processes. Default: 1.",
)
@store_passphrase_option
def serve(workers: int, passphrase_file: str | None) -> None:
    """Run the daemon.

    It logs to standard error, reloads on SIGHUP, and stops on SIGTERM or Ctrl-C.
    """
    config, given = global_option("config"), _passphrases.from_file(passphrase_file)
    _gc.resume()
    run_locally(
        lambda typed: keystead.serve(config, workers=workers, passphrase=given or typed),
        daemon=True,
    )


def _print_providers(providers: dict[str, keystead.ProviderStatus]) -> None:
    rows = ((name, p.type, p.state, p.hardware, p.reason) for name, p in providers.items())
    print_table(("PROVIDER", "TYPE", "STATE", "HARDWARE", "REASON"), rows, state=2)


@command("status", "keystead status\nkeystead status --json")
@json_option
def status(as_json: bool) -> None:
    """Show the admin whether a daemon runs, its load and the providers."""
    ks, daemon = connect_or_open()
    with ks:
        found = ks.status()
    if as_json:
        print_json(found)
        return
    load = {
        "Workers": found.workers,
        "Clients": found.clients,
        "Live keys": found.live_keys,
        "Cached keys": found.cached_keys,
        "Contexts": found.contexts,
        **{f"Users of {slot}": users for slot, users in found.slot_users.items()},
    }
    print_fields(
        {
            "Daemon": "running" if daemon else "not running; each command opens the store itself",
            "Ready": found.ready,
            "Reason": found.reason,
            **(load if daemon else {}),
        }
    )
    print()
    _print_providers(found.providers)


@command("health", "keystead health --timeout 2\nkeystead health --provider hsm")
@click.option("--live", is_flag=True, help="Ask only whether the daemon answers.")
@click.option(
    "--provider",
    "providers",
    multiple=True,
    metavar="P",
    help="This provider must be ready too. Repeat it for more.",
)
@json_option
def health(live: bool, providers: tuple[str, ...], as_json: bool) -> None:
    """Exit with 0 if a daemon is ready, for probes.

    This never opens the store itself.
    """
    if live and providers:
        raise click.UsageError("--live and --provider do not go together; give one")
    try:
        with connect() as ks:
            found = ks.status()
    except keystead.Error as error:
        # A daemon that refuses the caller is still alive.
        answers, problem = error.from_daemon, str(error)
    else:
        answers, problem = True, _why_not_ready(found, providers)
    if as_json:
        print_json({"live": answers, "ready": not problem, "reason": problem or None})
    if problem and not (live and answers):
        raise keystead.Unavailable(problem)
    if not as_json:
        print("live" if live else "ready")


def _why_not_ready(found: keystead.Status, providers: tuple[str, ...]) -> str:
    if not found.ready:
        return f"the daemon is not ready: {found.reason}"
    for name in providers:
        if (provider := found.providers.get(name)) is None:
            return f"there is no provider {name!r}; use one of {', '.join(found.providers)}"
        if provider.state != "ready":
            return f"the provider {name!r} is {provider.state}: {provider.reason}"
    return ""


@command("doctor", "keystead doctor")
@store_passphrase_option
@json_option
def doctor(passphrase_file: str | None, as_json: bool) -> None:
    """Check the installation, and say how to fix it.

    It looks at permissions, the seal, plugins, providers and descriptors. The exit status is 1
    if any finding is an error.
    """
    config, given = global_option("config"), _passphrases.from_file(passphrase_file)
    findings = run_locally(lambda typed: keystead.doctor(config, passphrase=given or typed))
    if as_json:
        print_json(findings)
    else:
        for finding in findings:
            colour = {"ok": "green", "warning": "yellow"}.get(finding.level, "red")
            level = styled(finding.level.ljust(7), fg=colour)
            print(f"{level}  {printable(finding.check)}: {printable(finding.message)}")
            if finding.remedy:
                print(f"         to mend: {printable(finding.remedy)}")
    if errors := sum(finding.level == "error" for finding in findings):
        raise keystead.Error(f"found {count(errors, 'error')}")


@command("list", "keystead provider list\nkeystead provider list --json")
@json_option
def provider_list(as_json: bool) -> None:
    """List the providers and their algorithms, for the admin."""
    import shutil  # here, so that `status` and `health` start without it
    import textwrap

    import attrs

    with client() as ks:
        providers = ks.status().providers
    if as_json:
        print_json([{"name": name, **attrs.asdict(each)} for name, each in providers.items()])
        return
    _print_providers(providers)
    width = max(shutil.get_terminal_size().columns, 60)
    for name, provider in providers.items():
        by_use: dict[str, list[str]] = {}
        for algorithm, operations in provider.algorithms.items():
            by_use.setdefault(", ".join(sorted(operations)), []).append(algorithm)
        if by_use:
            print("\n" + styled(f"Algorithms of {printable(name)}", bold=True))
        for use, algorithms in by_use.items():
            line = printable(f"  {use}: {', '.join(algorithms)}")
            print(textwrap.fill(line, width, subsequent_indent="    ", break_on_hyphens=False))


@command("rebind", "keystead provider rebind hsm")
@click.argument("name")
@json_option
def provider_rebind(name: str, as_json: bool) -> None:
    """Accept the backend that now answers for a provider.

    Do this after a token or server was replaced on purpose, or a wrong PIN was corrected.
    """
    with client() as ks:
        ks.rebind_provider(name)
    report(as_json, {"name": name, "rebound": True}, f"Rebound the provider {name!r}.")


@command("purge", "keystead cache purge")
@json_option
def cache_purge(as_json: bool) -> None:
    """Wipe the cached keys that no operation is using."""
    with client() as ks:
        purged = ks.purge_cache()
    report(as_json, {"purged": purged}, f"Purged {count(purged, 'key')} from the cache.")
