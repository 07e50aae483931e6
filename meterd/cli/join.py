"""`meterd join`, and the joining that `meterd run` does when the environment has an invitation."""

import os
import pwd
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from meterd.base.clock import format_duration
from meterd.cli.check import run_checks
from meterd.cli.environment import SYSTEM_HOME
from meterd.cli.install_units import write_units
from meterd.cli.join_options import read_invitation, read_join_options
from meterd.cli.options import PATH
from meterd.cli.site_options import site_options
from meterd.errors import ConfigError, FormatError, MeterdError, StorageError, UploadError
from meterd.formats.invitation import Invitation
from meterd.sidecar import joining
from meterd.sidecar.broker_setup import DEBIAN_LOG, LOG_EVERYTHING, BrokerSetup, find_mosquitto
from meterd.sidecar.host import Host
from meterd.sidecar.install import InitOptions, make_draft
from meterd.sources.mosquitto.plugin import PACKAGED
from meterd.trail.settings import KEY_FILE as TRAIL_KEY_FILE

_HOST_OPTIONS = ("home", "root", "mosquitto_conf", "plugin", "configure_broker")


@click.command(context_settings={"auto_envvar_prefix": "METERD"})
@click.argument("invite", metavar="[INVITATION]", nargs=-1, envvar="METERD_INVITE")
@click.option("--invite-file", type=PATH, metavar="FILE", help="Read the invitation from here.")
@click.option(
    "--dir",
    "home",
    type=PATH,
    metavar="DIR",
    envvar="METERD_DIR",
    help="Set the site up in DIR/conf and DIR/logs, and touch nothing else.",
)
@site_options
@click.option("--proxy", metavar="URL", help="The proxy, such as http://proxy:3128 or socks5://...")
@click.option("--proxy-user", metavar="NAME", help="The user at the proxy. For NTLM: DOMAIN\\name.")
@click.option(
    "--proxy-password", metavar="TEXT", help="That user's password. Other users could see it here."
)
@click.option(
    "--proxy-password-file", type=PATH, metavar="FILE", help="Read that password from here."
)
@click.option(
    "--ca-file", type=PATH, metavar="FILE", help="The authority of an https receiver or proxy."
)
@click.option(
    "--mosquitto-conf",
    type=PATH,
    metavar="FILE",
    help="The broker's configuration.  [default: /etc/mosquitto/mosquitto.conf, without --dir]",
)
@click.option("--plugin", is_flag=True, help="Offer meterd's plugin instead of debug logging.")
@click.option(
    "--configure-broker",
    is_flag=True,
    help="Add the offered lines to Mosquitto's configuration, and restart it.",
)
@click.option("--root", type=PATH, default="/", hidden=True)
def join(
    invite: tuple[str, ...],
    invite_file: Path | None,
    home: Path | None,
    root: Path,
    mosquitto_conf: Path | None,
    plugin: bool,
    configure_broker: bool,
    **given: Any,
) -> None:
    """Join a contract with the vendor's invitation.

    The command makes the site's key, enrols it at the receiver, writes the settings and runs the
    checks. Without --dir, it also sets up and starts the systemd service. It is safe to run again.

    Without INVITATION, the invitation is read from standard input. Each option can come from the
    environment: METERD_INVITE, METERD_DIR, METERD_MOSQUITTO_LOG, METERD_PROXY_PASSWORD and so on.

    The exit code is 1 if the invitation is refused, or if a check fails after the site has joined.
    """
    source = click.get_current_context().get_parameter_source
    if source("invite_file") is ParameterSource.COMMANDLINE is not source("invite"):
        invite = ()  # What is on the command line outranks the environment.
    invitation = read_invitation(invite, invite_file)
    options = read_join_options(invitation, **given)
    host = None if home else Host(root.absolute())
    if host:
        host.check_usable()
    elif configure_broker:
        raise ConfigError("--dir touches nothing outside its folder; leave out --configure-broker")
    conf = (home or root / SYSTEM_HOME.relative_to("/")) / "conf"
    broker = None
    if host or mosquitto_conf:
        broker, options = _find_broker(conf, options, root, mosquitto_conf, plugin)
    joining.plan(conf, invitation, options)

    if host:
        if not host.has_unit_file("meterd.service"):
            write_units(host.root, mosquitto=False)
        host.make_user_and_folders()
    joined = _join(conf, invitation, options)
    click.echo(f"The settings are in {conf}.")
    if joined.changes:
        click.echo(f"Changed: {', '.join(joined.changes)}.")
    faults = _set_up(host, broker, configure_broker) if host else []
    if broker and not host:
        _offer(broker)
    try:
        if not _checks_pass(conf):
            faults.append(f"a check failed; fix it, and then run: meterd check --conf {conf}")
    except ConfigError as error:  # This shell may lack a secret that the settings name.
        faults.append(f"it could not be checked: {error}")

    click.echo()
    if (conf / TRAIL_KEY_FILE).exists():
        click.echo(f"Move {conf / TRAIL_KEY_FILE} off this machine, to your auditor.")
    if not host:
        click.echo(f"To start metering, run: meterd run --conf {conf}")
    click.echo(f"The signed confirmation is kept in {conf / joining.CONFIRMATION_FILE}.")
    click.secho(f"Joined: {joining.describe(joined.confirmation)}.", fg="green")
    if faults:
        raise MeterdError("the site has joined, but " + "; and ".join(faults))


def join_from_environment(conf: Path) -> None:
    """For `meterd run`. A site that exists is never stopped by an invitation that is unreadable."""
    given = join.make_context("join", []).params
    words, file = given.pop("invite"), given.pop("invite_file")
    try:
        invitation = read_invitation(words, file)
    except (ConfigError, FormatError) as error:
        if not joining.has_settings(conf):
            raise
        joining.log.warning("%s; the site carries on as it is", error)
        return
    own = {name: value for name, value in given.items() if name not in _HOST_OPTIONS}
    joining.join_before_running(conf, invitation, read_join_options(invitation, **own))


def _find_broker(
    conf: Path, options: InitOptions, root: Path, file: Path | None, plugin: bool
) -> tuple[BrokerSetup | None, InitOptions]:
    """The Mosquitto that the site is to meter, and options that name its log if none is named."""
    if plugin and not PACKAGED.exists():
        raise ConfigError(
            f"--plugin needs {PACKAGED}, from meterd's package; "
            "or build the plugin with: meterd mosquitto-plugin build"
        )
    if options.source.get("type", "mosquitto-log") != "mosquitto-log":
        return None, options
    broker = find_mosquitto(root, file, PACKAGED if plugin else None)
    if broker is None:
        return None, options
    if "path" not in options.source and (file or not joining.has_settings(conf)):
        source = {"type": "mosquitto-log", "path": str(broker.log), **options.source}
        return broker, replace(options, source=source)
    log = getattr(make_draft(conf, options).settings.source, "path", None)
    return broker if log and log.resolve() == broker.log.resolve() else None, options


def _join(conf: Path, invitation: Invitation, options: InitOptions) -> joining.Joined:
    if sys.stderr.isatty():  # A receiver that hangs is given a minute.
        click.echo(f"Joining {invitation.contract} at {invitation.url} ...", err=True)
    try:
        return joining.join(conf, invitation, options)
    except (UploadError, StorageError) as error:
        advice = "Run the same command again"
        if isinstance(error, StorageError):
            advice += " when that is fixed"
        elif error.retry_after:
            advice += f" in {format_duration(error.retry_after)}"
        advice += ": that does not use the invitation twice."
        if isinstance(error, UploadError) and not (error.status or options.proxy):
            advice += " If this network needs a proxy, name it with --proxy."
        raise MeterdError(f"could not join: {error}. {advice}") from None


def _set_up(host: Host, broker: BrokerSetup | None, told: bool) -> list[str]:
    """Returns what went wrong. Trouble with the broker is no reason to leave meterd stopped."""
    faults = []
    try:
        if broker:
            _set_up_broker(host, broker, told)
    except MeterdError as error:
        faults.append(str(error))
    try:
        host.start_service()
        click.echo("The service is running. To see what it counts, run: meterd status")
    except MeterdError as error:
        faults.append(str(error))
    return faults


def _set_up_broker(host: Host, broker: BrokerSetup, told: bool) -> None:
    is_debians = broker.log == host.root / DEBIAN_LOG.relative_to("/")
    closed = is_debians and not host.has_unit_file("mosquitto.service.d/meterd.conf")
    if broker.lines and not told:
        _offer(broker)
        question = "Add them, and restart Mosquitto now? Its clients will be disconnected"
        told = bool(sys.stdin and sys.stdin.isatty() and click.confirm(question, err=True))
    if told and closed:
        write_units(host.root, mosquitto=True)
    if is_debians:
        host.open_broker_log()
    if told and broker.lines:
        host.configure_broker(broker)
        click.echo(f"Added to {broker.file}: {'; '.join(broker.lines)}. Mosquitto was restarted.")
    elif not told and (broker.lines or closed):
        need = "To do that" if broker.lines else "To let meterd read its log"
        click.echo(f"Mosquitto was not changed. {need}, join again with --configure-broker.")


def _offer(broker: BrokerSetup) -> None:
    if broker.lines:
        click.echo(f"For an exact count, add these lines to {broker.file}, and restart Mosquitto:")
        click.echo("".join(f"    {line}\n" for line in broker.lines), nl=False)
    if LOG_EVERYTHING in broker.lines:
        click.echo("That logs a line for each message. On a busy broker, join with --plugin.")


def _checks_pass(conf: Path) -> bool:
    """Root runs them as the folder's owner, as the daemon will have only that user's rights."""
    click.echo()
    owner = conf.stat()
    if os.geteuid() != 0 or owner.st_uid == 0:
        return run_checks(conf)
    try:
        groups = os.getgrouplist(pwd.getpwuid(owner.st_uid).pw_name, owner.st_gid)
    except KeyError:
        groups = []
    command = [sys.executable, "-P", "-m", "meterd", "check", "--conf", str(conf.absolute())]
    try:
        done = subprocess.run(command, user=owner.st_uid, group=owner.st_gid, extra_groups=groups)
    except PermissionError:
        click.echo(f"The owner of {conf} cannot run {sys.executable}, so root checks.", err=True)
        return run_checks(conf)
    return done.returncode == 0
