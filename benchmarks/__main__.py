"""Runs every module here that has a `run(scale)`, or those that are named."""

import pkgutil
from importlib import import_module

import click

import benchmarks


@click.command()
@click.argument("names", nargs=-1)
@click.option("--scale", default=1, show_default=True, help="Multiplies the amount of work.")
def main(names: tuple[str, ...], scale: int) -> None:
    found = [m.name for m in pkgutil.iter_modules(benchmarks.__path__) if m.name != "__main__"]
    if unknown := set(names) - set(found):
        raise click.UsageError(f"no benchmark called {', '.join(sorted(unknown))}")
    for name in names or found:
        if run := getattr(import_module(f"benchmarks.{name}"), "run", None):
            click.echo(f"{name}, at scale {scale}")
            for result in run(scale):
                click.echo(f"  {result}")


if __name__ == "__main__":
    main()
