"""Large files of genuine lines."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from meterd.formats.keys import Crypto, PrivateKey
from tests.support.lines import texts

_BATCH = 10_000


def signed_lines(count: int) -> tuple[Path, Path]:
    """Signing takes ten times as long as checking, so the lines are kept for the next run."""
    folder = Path(__file__).parent.parent / "build" / "benchmarks" / f"lines-{count}"
    key_file, log = folder / "rsa_public_key.txt", folder / "audit_log.txt"
    if not key_file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        (folder / ".gitignore").write_text("*\n")
        key, batches = PrivateKey.generate(Crypto.CLASSIC), count // _BATCH
        with ProcessPoolExecutor() as pool, log.open("w") as file:
            file.writelines(pool.map(_batch, [key.pem()] * batches, range(batches)))
        key_file.write_text(key.public.pem())
    return key_file, log


def _batch(pem: str, number: int) -> str:
    fields = {"signer": PrivateKey.parse(pem), "instance": f"{number:016x}", "average": "1234.57"}
    return "".join(f"{text}\n" for text in texts(range(1, _BATCH + 1), **fields))
