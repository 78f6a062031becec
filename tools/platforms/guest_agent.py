"""Runs inside the virtual machine: executes the shell scripts that arrive on a serial port.

Each request is a line of JSON, a script. Each answer is a line of JSON, [exit status, output].
"""

import json
import os
import subprocess
import sys
import tty


def main(device: str) -> None:
    port = os.open(device, os.O_RDWR | os.O_NOCTTY)
    tty.setraw(port)
    with open(port, "rb") as requests, open(port, "wb", closefd=False) as answers:
        answer = [0, "started"]
        while True:
            answers.write(json.dumps(answer).encode() + b"\n")
            answers.flush()
            done = subprocess.run(
                ["sh", "-ec", json.loads(requests.readline())],
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
            )
            answer = [done.returncode, done.stdout.decode(errors="replace")]


if __name__ == "__main__":
    main(sys.argv[1])
