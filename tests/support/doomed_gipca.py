"""`gipca`, which signals its own process group at a chosen moment.

doomed_gipca.py SIGNAL PATTERN COUNT DELAY ARGUMENTS...

The moment is DELAY seconds after the COUNT-th import or rename whose target matches PATTERN. A SIGKILL
without delay first cuts the file that was to be renamed in half, as if it had come in mid-write.
"""

import os
import re
import signal
import sys
import threading

from gipca_dask._cli.main import main


def doom(number, pattern, count, delay):
    def watch(event, details):
        nonlocal count
        if event not in ("import", "os.rename"):
            return
        if re.search(pattern, str(details[0 if event == "import" else 1])) and (count := count - 1) == 0:
            if delay:
                threading.Timer(delay, os.killpg, (0, number)).start()
                return
            if number == signal.SIGKILL and os.path.isfile(details[0]):
                os.truncate(details[0], os.path.getsize(details[0]) // 2)
            os.killpg(0, number)

    sys.addaudithook(watch)


if __name__ == "__main__":
    os.setsid()
    name, pattern, count, delay, *arguments = sys.argv[1:]
    doom(signal.Signals[name], pattern, int(count), float(delay))
    sys.exit(main(arguments))
