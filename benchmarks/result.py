"""One measured ratio, and the target that it is held to."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Result:
    """`ours` and `baseline` are in `unit`. The target applies to ours / baseline."""

    name: str
    ours: float
    baseline_name: str
    baseline: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        ratio = self.ours / self.baseline
        target = ""
        if self.at_least is not None:
            target = f"  [{self.at_least:g} or more: {_verdict(ratio >= self.at_least)}]"
        elif self.at_most is not None:
            target = f"  [{self.at_most:g} or less: {_verdict(ratio <= self.at_most)}]"
        return (
            f"{self.name}: {_figure(self.ours)} {self.unit}; "
            f"{self.baseline_name}: {_figure(self.baseline)}; ratio {ratio:.2f}{target}"
        )


def _verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
