"""One backend's settings. As text they are its URL, with the rest in the fragment: `URL#slots=4&models=a`."""

from dataclasses import dataclass, fields
from typing import Any, Self, get_type_hints
from urllib.parse import parse_qsl, urlencode

from sizewise.config.setting_types import Positive, Slots, parser_for
from sizewise.errors import UsageError, quoted


@dataclass(frozen=True, kw_only=True)
class BackendSettings:
    url: str
    slots: Slots | None = None
    speed: Positive = 1.0
    models: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str) -> Self:
        url, _, fragment = text.partition("#")
        kinds, given = get_type_hints(cls, include_extras=True), dict[str, Any]()
        for key, value in parse_qsl(fragment, keep_blank_values=True):
            if key not in ("slots", "speed", "models") or not value:
                raise UsageError(f"a URL may end as #slots=4&speed=2&models=NAME, not as {quoted(fragment)}")
            try:
                given[key] = (*given.get(key, ()), value) if key == "models" else parser_for(kinds[key])(value)
            except UsageError as error:
                raise UsageError(f"{key} {error}") from None
        return cls(url=url, **given)

    def __str__(self) -> str:
        given = {
            each.name: value for each in fields(self)[1:] if (value := getattr(self, each.name)) != each.default
        }
        return f"{self.url}#{urlencode(given, doseq=True)}".removesuffix("#")
