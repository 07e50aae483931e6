"""Commands for the ledger: its applications, and its verification."""

import json
from dataclasses import asdict, replace
from pathlib import Path

import click

from meterd.base.text import printable
from meterd.cli.options import PATH, conf_option
from meterd.cli.receiver.opening import opened
from meterd.config.keyfiles import read_public_keys
from meterd.errors import ConfigError, StorageError
from meterd.ledger import applications
from meterd.ledger.applications import Application
from meterd.ledger.verify import ChainReport
from meterd.ledger.witness import verify_ledger
from meterd.receiver.context import open_service
from meterd.receiver.settings import read_settings
from meterd.trail.events import Kind, Point, local_user

_MAX_FAULTS_SHOWN = 50

_key_option = click.option(
    "--key", "file", type=PATH, metavar="PUB", help="Check its signatures with this RSA public key."
)


@click.command()
@conf_option
@click.argument("name")
@_key_option
def add_app(conf: Path, name: str, file: Path | None) -> None:
    """Add an application to the ledger, and print its credentials. They are shown only once."""
    pem, fingerprint = _read_key(file)
    with (
        opened(conf) as service,
        service.trail.action(Kind.APP_CREATE, local_user(), name=name, key=fingerprint) as outputs,
        service.database.writing() as connection,
    ):
        sealer = service.ledger.sealer
        application, secret = applications.add_application(connection, sealer, name, pem)
        outputs.update(application=application.id)
    _print_credentials(application, secret)


@click.command()
@conf_option
@click.argument("name")
@_key_option
@click.option("--no-key", is_flag=True, help="Stop checking its signatures.")
@click.option("--new-secret", is_flag=True, help="Print a new secret. The old one stops working.")
def set_app(conf: Path, name: str, file: Path | None, no_key: bool, new_secret: bool) -> None:
    """Change an application's public key or secret."""
    if (file and no_key) or not (file or no_key or new_secret):
        raise click.UsageError("give --key or --no-key, or --new-secret")
    (pem, fingerprint), secret = _read_key(file), None
    changes = {"key": "none" if no_key else fingerprint, "new_secret": new_secret}
    with (
        opened(conf) as service,
        service.trail.action(Kind.APP_UPDATE, local_user(), name=name, **changes),
        service.database.writing() as connection,
    ):
        sealer = service.ledger.sealer
        known = {a.name: (a, ok) for a, ok in applications.all_applications(connection, sealer)}
        if name not in known:
            raise ConfigError(f'no application "{printable(name)}"; see: meterd receiver apps')
        application, genuine = known[name]
        if not genuine and not (new_secret and (file or no_key)):
            raise ConfigError(
                f'"{printable(name)}" was altered in the database; '
                "give --new-secret, together with --key or --no-key"
            )
        if file or no_key:
            application = replace(application, public_key=pem)
        if new_secret:
            application, secret = application.with_new_secret()
        applications.change_application(connection, sealer, application)
    if secret:
        _print_credentials(application, secret)
    else:
        click.echo(f"Signatures of {name} are {'checked' if file else 'not checked'} from now on.")


@click.command()
@conf_option
def list_apps(conf: Path) -> None:
    """List the ledger's applications."""
    with opened(conf) as service, service.database.reading() as connection:
        found = applications.all_applications(connection, service.ledger.sealer)
    for application, genuine in found:
        notes = ", with a key" * bool(application.public_key) + ", ALTERED" * (not genuine)
        click.echo(printable(f"{application.id}  {application.name}{notes}"))


@click.command("verify-ledger")
@conf_option
@click.option("--json", "as_json", is_flag=True, help="Print every chain and fault as JSON.")
@click.option("--accept", is_flag=True, help="Stop alarms for the faults that are found now.")
def verify(conf: Path, as_json: bool, accept: bool) -> None:
    """Recompute every chain of the ledger. Exits 1 if one was tampered with."""
    settings = read_settings(conf)
    with open_service(settings) as service:
        outcome = verify_ledger(service.ledger, settings.ledger.witness, accept=accept)
        if accept and not outcome.problem:
            count = sum(len(report.accepted) for report in outcome.reports)
            service.trail.record(Kind.APP_UPDATE, Point.OUTPUT, local_user(), accepted_faults=count)
    if as_json:
        click.echo(json.dumps([asdict(report) for report in outcome.reports], indent=2))
    else:
        for report in outcome.reports:
            _print_report(report)
    if outcome.problem:
        raise StorageError(outcome.problem)
    if any(report.faults for report in outcome.reports):
        raise SystemExit(1)


def _read_key(file: Path | None) -> tuple[str, str | None]:
    if file is None:
        return "", None
    key, *others = read_public_keys(file)
    if others:
        raise ConfigError(f"{file} holds several keys; give a file with only the application's key")
    return key.pem(), key.fingerprint


def _print_credentials(application: Application, secret: str) -> None:
    ids = {"applicationId": application.id, "organizationId": application.organization}
    click.echo(json.dumps(ids | {"secret": secret}))


def _print_report(report: ChainReport) -> None:
    verdict = "BROKEN" if report.faults else "no new fault" if report.accepted else "intact"
    noun = "entry" if report.entries == 1 else "entries"
    click.echo(f"{printable(report.name)}: {report.entries} {noun}, {verdict}")
    faults = [*map(str, report.faults), *(f"accepted: {fault}" for fault in report.accepted)]
    for fault in faults[:_MAX_FAULTS_SHOWN]:
        click.echo(f"  {printable(fault)}")
    if len(faults) > _MAX_FAULTS_SHOWN:
        click.echo(f"  and {len(faults) - _MAX_FAULTS_SHOWN} more; see --json")
