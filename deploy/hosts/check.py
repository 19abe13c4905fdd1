"""Fit and impute on hosts that share only a network, through faults, and compare with a local run.

It needs root on Linux, iproute2, nftables, and gipca-dask[test].
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from network import Host, Network, enter_namespaces

FAMILIES = ("gaussian", "poisson")
SWEEPS = 9  # of the fit that meets the faults
OUTAGE_SECONDS = 20
SETTINGS = {
    "AWS_ACCESS_KEY_ID": "made-up-key",
    "AWS_SECRET_ACCESS_KEY": "made-up-secret",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "NO_PROXY": "*",
    "no_proxy": "*",
    "OPENBLAS_NUM_THREADS": "1",
    # Dask gives up on a silent host after 30 s by default.
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "2s",
}
STARTED = time.monotonic()


def say(news: str) -> None:
    print(f"{time.monotonic() - STARTED:.0f}s: {news}", flush=True)


def require(holds: object, what: str) -> None:
    if not holds:
        raise AssertionError(f"Expected that {what}")


def until(condition: Callable[[], object], what: str, driver: subprocess.Popen | None = None) -> None:
    deadline = time.monotonic() + 600
    while not condition():
        require(time.monotonic() < deadline and (driver is None or driver.poll() is None), what)
        time.sleep(0.1)


class Site:
    """The storage, a scheduler and three workers, each on its own host."""

    def __init__(self, folder: Path) -> None:
        (folder / "disk").mkdir()
        self._processes: list[subprocess.Popen] = []
        self.folder, self.network = folder, Network(folder / "disk")
        self.storage, scheduler, *self.workers = (self.network.host() for _ in range(5))
        self.scheduler = f"tcp://{scheduler.address}:8786"
        os.environ["FSSPEC_S3_ENDPOINT_URL"] = f"http://{self.storage.address}:5000"
        self.start("storage", self.storage, "moto.server", "-H", self.storage.address, "-p", 5000)
        unwatched = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        self.start("scheduler", scheduler, "dask", "scheduler", "--host", scheduler.address, *unwatched)
        # Room to keep 1 MB of tiles each. Larger data need the storage in every pass.
        small = ("--nthreads", 1, "--memory-limit", "702MB", "--no-nanny", *unwatched)
        for number, host in enumerate(self.workers):
            self.start(
                f"worker{number}", host, "dask", "worker", self.scheduler, "--host", host.address, *small
            )

        import s3fs
        from distributed import Client

        until(lambda: "Running on" in self.log("storage"), "the storage starts")
        self.bucket = s3fs.S3FileSystem(use_listings_cache=False)
        self.bucket.mkdir("study")
        self.client = Client(self.scheduler, set_as_default=False, timeout=300)
        self.client.wait_for_workers(len(self.workers), timeout=300)

    def start(self, name: str, host: Host, module: str, *words: object) -> subprocess.Popen:
        with open(self.folder / f"{name}.log", "w") as log:
            command = host.command(sys.executable, "-m", module, *words)
            self._processes.append(subprocess.Popen(command, stdout=log, stderr=log))
        return self._processes[-1]

    def close(self) -> None:
        self.client.close()
        for process in self._processes:
            process.kill()
            process.wait()

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()

    def fit(self, name: str, driver: Host, run: str, *flags: object, data: object = None) -> subprocess.Popen:
        data = data or f"s3://study/{run}.zarr"
        sources = [f"--source={family}={data}/{family},family={family}" for family in FAMILIES]
        return self.start(
            name,
            driver,
            "gipca_dask",
            *("fit", *sources, *flags, "--scheduler", self.scheduler),
            *("--checkpoint", f"s3://study/{run}/state", "--out", f"s3://study/{run}/model.zarr"),
            *("--imputed", f"poisson=s3://study/{run}/imputed.zarr"),
        )

    def upload(self, run: str, samples: int, features: int) -> dict:
        """Put a run's data in the bucket, and return the same sources on this process's own disk."""
        import zarr

        import gipca_dask as gd

        data = self.folder / f"{run}.zarr"
        simulated = gd.simulate(2, samples=samples, features=features, missing=0.1).sources
        for family in FAMILIES:
            zarr.create_array(data / family, data=simulated[family].data.values, chunks=(334, features))
        for file in filter(Path.is_file, data.rglob("*")):
            self.bucket.put_file(str(file), f"study/{file.relative_to(self.folder)}")
        return {family: gd.Source(data / family, family) for family in FAMILIES}

    def sweeps(self, run: str) -> int:
        """How many the checkpoint has recorded, after its record of the start."""
        names = [path.rpartition("/")[2].split(".") for path in self.bucket.find(f"study/{run}/state")]
        return max((int(name[1]) - 1 for name in names if name[0] == "ascent"), default=0)

    def tasks_so_far(self) -> int:
        return self.client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    def tasks_on(self, host: Host) -> set | None:
        """None if the scheduler knows of no worker there."""
        by_worker = self.client.processing().items()
        return next((set(tasks) for worker, tasks in by_worker if f"//{host.address}:" in worker), None)

    def compare(self, run: str, expected: object) -> None:
        import numpy as np
        import xarray as xr

        import gipca_dask as gd

        model = gd.load(f"s3://study/{run}/model.zarr")
        ranks = [(each.joint_rank, each.individual_ranks, len(each.history)) for each in (model, expected)]
        require(ranks[0] == ranks[1] and model.joint_rank, f"the ranks and sweeps are equal: {ranks}")
        np.testing.assert_allclose(model.joint_scores, expected.joint_scores, rtol=0, atol=1e-6)
        imputed = xr.open_zarr(f"s3://study/{run}/imputed.zarr")["values"]
        np.testing.assert_allclose(imputed, expected.impute("poisson"), rtol=1e-6, equal_nan=False)
        say("  the model and the imputation equal the local ones")


def default_fit(site: Site) -> None:
    import gipca_dask as gd

    say("a default fit, then an imputation")
    sources = site.upload("default", 150, 60)
    driver = site.fit("default", site.network.host(), "default")
    expected = gd.fit(sources)
    require(driver.wait(900) == 0, "the fit ends well")
    site.compare("default", expected)


def fit_through_faults(site: Site) -> None:
    import gipca_dask as gd

    sources = site.upload("faults", 1000, 450)  # just enough for every worker to get a task in every pass
    flags = ("--joint-rank", 2, "--individual-rank", 2, "--tol", 0, "--max-iter", SWEEPS)
    first, second, victim = site.network.host(), site.network.host(), site.workers[0]
    driver = site.fit("killed", first, "faults", *flags)

    def await_a_sweep() -> None:
        before = site.sweeps("faults")
        until(lambda: site.sweeps("faults") > before, "the fit goes on", driver)

    def is_stuck() -> bool:
        tasks = site.tasks_on(victim)
        time.sleep(1)
        return bool(tasks and tasks & site.tasks_on(victim))

    await_a_sweep()
    for host in site.workers:
        reads = re.findall(rf"^{host.address} .*GET /study/faults.zarr/", site.log("storage"), re.MULTILINE)
        require(reads, f"the worker on {host.address} reads data")
    with site.storage.deaf_to(victim):  # which holds it in the middle of a task
        until(is_stuck, "the worker gets a task", driver)
        say("a worker's host is cut off in mid-pass")
        victim.unplug()
    until(lambda: site.tasks_on(victim) is None, "the scheduler drops the worker", driver)
    await_a_sweep()

    say(f"the storage is unreachable for {OUTAGE_SECONDS} s")
    with site.storage.deaf_to(first, *site.workers):
        outage = time.monotonic()
        expected = gd.fit(sources, 2, 2, tol=0, max_iter=SWEEPS)
        time.sleep(max(0, outage + OUTAGE_SECONDS - time.monotonic()))
    require("waiting for" in site.log("killed"), "the driver says that it waits")
    await_a_sweep()

    driver.kill()
    require(driver.wait() < 0 and site.sweeps("faults") < SWEEPS, "sweeps are left to do")
    say(f"the driver is killed after {site.sweeps('faults')} of {SWEEPS} sweeps, and resumed on another host")
    require(site.fit("resumed", second, "faults", *flags).wait(900) == 0, "the resumed fit ends well")
    require("state/ascent." in site.log("resumed"), "it resumes from a sweep")
    site.compare("faults", expected)


def source_on_the_driver(site: Site) -> None:
    say("a store that only the driver sees")
    driver = site.network.host()
    shutil.copytree(site.folder / "default.zarr", driver.files / "data.zarr")
    before = site.tasks_so_far()
    status = site.fit("private", driver, "private", data=driver.disk / "data.zarr").wait(300)
    require(status == 2 and "cannot see" in site.log("private"), "it is refused")
    require(site.tasks_so_far() == before, "no task has run")
    say(f"  {site.log('private').splitlines()[-1]}")


def check(folder: Path) -> None:
    site = Site(folder)

    import gipca_dask as gd

    warnings.simplefilter("ignore", gd.GipcaWarning)
    default_fit(site)
    source_on_the_driver(site)
    fit_through_faults(site)
    site.close()


def main() -> None:
    if sys.platform != "linux" or os.geteuid() != 0:
        print("The check on several hosts needs root on Linux: skipped")
        return
    os.environ.update(SETTINGS, PATH=f"{os.environ['PATH']}:/usr/sbin")
    enter_namespaces()
    with tempfile.TemporaryDirectory(prefix="gipca-hosts-") as folder:
        try:
            check(Path(folder))
        except BaseException:
            for log in sorted(Path(folder).glob("*.log")):
                print(f"--- {log.name}", *log.read_text().splitlines()[-15:], sep="\n", file=sys.stderr)
            raise
    say("Several hosts gave the local results")


if __name__ == "__main__":
    main()
