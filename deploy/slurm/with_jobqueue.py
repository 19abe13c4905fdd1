"""Run a job file on workers that are SLURM jobs of their own, replaced as their wall time ends.

python deploy/slurm/with_jobqueue.py job.toml --jobs 8 --cores 8 --memory 32GB --walltime 01:00:00
"""

import argparse
import signal
import subprocess
import sys
import time

from dask_jobqueue import SLURMCluster

GRACE_SECONDS = 15  # for a nanny to restart a job's only worker


async def names_of_workers(cluster: SLURMCluster) -> set[str]:
    """On the cluster's own thread, which changes them."""
    return cluster.observed


def keep_jobs_running(cluster: SLURMCluster, jobs: int, driver: subprocess.Popen) -> None:
    """Replace each job whose workers have all gone. Dask's `adapt` does that only for jobs of one worker."""
    last_seen: dict[str, float] = {}
    cluster.scale(jobs=jobs)
    while driver.poll() is None:
        time.sleep(0.5)
        connected = cluster.sync(names_of_workers, cluster)
        for job, specification in list(cluster.worker_spec.items()):
            if any(job + suffix in connected for suffix in specification.get("group", [""])):
                last_seen[job] = time.monotonic()
            elif job in last_seen and time.monotonic() - last_seen[job] > GRACE_SECONDS:
                print(f"The job {job} has ended: submitting another", file=sys.stderr)
                del last_seen[job]
                cluster.sync(cluster.scale_down, [job])
                cluster.scale(jobs=jobs)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__.splitlines()[0], epilog="Other arguments go to `gipca fit`.", allow_abbrev=False
    )
    parser.add_argument("--jobs", type=int, required=True, help="SLURM jobs to keep running")
    parser.add_argument("--cores", type=int, required=True, help="per job; each runs a worker")
    parser.add_argument("--memory", required=True, help="per job, such as 32GB")
    parser.add_argument("--walltime", default="01:00:00", help="per job")
    parser.add_argument("--partition")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="the network between the nodes, such as ib0")
    parser.add_argument("--logs", default="dask-logs", help="the folder for the workers' logs")
    options, for_gipca = parser.parse_known_args()

    with SLURMCluster(
        cores=options.cores,
        processes=options.cores,
        memory=options.memory,
        walltime=options.walltime,
        queue=options.partition,
        account=options.account,
        interface=options.interface,
        log_directory=options.logs,
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        command = [sys.executable, "-m", "gipca_dask", "fit", *for_gipca]
        with subprocess.Popen([*command, "--scheduler", cluster.scheduler_address]) as driver:
            for stop in (signal.SIGTERM, signal.SIGUSR1):
                signal.signal(stop, lambda number, _: driver.send_signal(number))
            try:
                keep_jobs_running(cluster, options.jobs, driver)
            finally:
                driver.terminate()  # if it still runs, nobody would replace its workers
            return driver.wait()


if __name__ == "__main__":
    sys.exit(main())
