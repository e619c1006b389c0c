"""A job as `Job-*` headers. Users' locustfiles import this."""

from sizewise.model.job import Job


def job_headers(job: Job) -> dict[str, str]:
    """Those that would only repeat a default are left out."""
    headers = {"Job-Size": f"{job.size:.9g}"}
    if job.work != job.size:
        headers["Job-Work"] = f"{job.work:.9g}"
    if job.value != 1:
        headers["Job-Value"] = f"{job.value:.9g}"
    if job.slots != 1:
        headers["Job-Slots"] = str(job.slots)
    return headers
