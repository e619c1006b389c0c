"""The `--expect-*` flags as a `Traffic`."""

from sizewise.config.settings import Settings
from sizewise.errors import UsageError
from sizewise.model.distributions import Distribution, make_distribution
from sizewise.model.traffic_profile import Traffic


def expected_traffic(settings: Settings, values: str | None = None) -> Traffic:
    sizes = _distribution("--expect-sizes", settings.expect_sizes)
    return Traffic(sizes, _distribution("--expect-values", values), settings.expect_rate, settings.expect_load)


def _distribution(flag: str, spec: str | None) -> Distribution | None:
    try:
        return None if spec is None else make_distribution(spec)
    except UsageError as error:
        raise UsageError(f"{flag}: {error}") from None
