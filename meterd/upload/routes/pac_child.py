"""Runs one PAC script, in a process of its own because nothing can interrupt the engine.

Reads the question as JSON from stdin, and prints what the script returns.
"""

import json
import resource
import signal
import sys

_MAX_MEMORY_BYTES = 512 << 20
_MAX_ANSWER_CHARACTERS = 4096


def main() -> None:
    import pacparser

    question = json.load(sys.stdin.buffer)
    # The parent ends us sooner, unless it was killed itself.
    signal.alarm(int(question["seconds"]) + 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    _soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    if hard == resource.RLIM_INFINITY or hard > _MAX_MEMORY_BYTES:
        resource.setrlimit(resource.RLIMIT_AS, (_MAX_MEMORY_BYTES, _MAX_MEMORY_BYTES))
    pacparser.init()
    if question["own_address"]:
        pacparser.setmyip(question["own_address"])
    pacparser.parse_pac_string(question["script"])
    answer = pacparser.find_proxy(question["url"], question["host"])
    sys.stdout.buffer.write(answer[:_MAX_ANSWER_CHARACTERS].encode())


if __name__ == "__main__":
    main()
