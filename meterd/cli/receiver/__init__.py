"""`meterd receiver`. Its commands need an extra, so each is imported only when it is asked for."""

import click

from meterd.cli.lazy import LazyGroup

_COMMANDS = {
    "init": "receiver.service:init",
    "run": "receiver.service:run",
    "sync": "receiver.service:sync",
    "add-contract": "receiver.contracts:add_contract",
    "set-contract": "receiver.contracts:set_contract",
    "contracts": "receiver.contracts:list_contracts",
    "issue-licence": "receiver.contracts:issue_licence",
    "archive-contract": "receiver.contracts:archive_contract",
    "month-end": "receiver.months:month_end",
    "close-month": "receiver.months:close_month",
    "statement": "receiver.months:statement",
    "import-statements": "receiver.months:import_statements",
    "sites": "receiver.sites:list_sites",
    "retire-site": "receiver.sites:retire_site",
    "void": "receiver.voids:void",
    "undo-void": "receiver.voids:undo_void",
    "voids": "receiver.voids:list_voids",
    "export": "receiver.exports:export",
    "figures": "receiver.exports:figures",
    "anchors": "receiver.exports:anchors",
    "invite": "receiver.invitations:invite",
    "invitations": "receiver.invitations:list_invitations",
    "revoke-invitation": "receiver.invitations:revoke_invitation",
    "add-key": "receiver.keys:add_key",
    "revoke-key": "receiver.keys:revoke_key",
    "keys": "receiver.keys:list_keys",
    "add-loader": "receiver.loaders:add_loader",
    "revoke-loader": "receiver.loaders:revoke_loader",
    "add-user": "receiver.users:add_user",
    "set-user": "receiver.users:set_user",
    "remove-user": "receiver.users:remove_user",
    "users": "receiver.users:list_users",
    "add-token": "receiver.tokens:add_token",
    "revoke-token": "receiver.tokens:revoke_token",
    "tokens": "receiver.tokens:list_tokens",
    "add-app": "receiver.ledger:add_app",
    "set-app": "receiver.ledger:set_app",
    "apps": "receiver.ledger:list_apps",
    "verify-ledger": "receiver.ledger:verify",
    "copy-database": "receiver.service:copy_database",
}


@click.group(cls=LazyGroup, places=_COMMANDS, extra="receiver")
def receiver() -> None:
    """Run the vendor's receiver, and manage its contracts and users."""
