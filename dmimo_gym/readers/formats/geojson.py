"""The points of a GeoJSON file, or a JSON list of records, as a table."""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any

from dmimo_gym.readers.formats.table import Table
from dmimo_gym.readers.formats.text import TextFile

POINT = "geometry"
_DEGREES = ("CRS84", "4326", "4258", "4269")


def is_json(text: TextFile) -> bool:
    return text.read(1000).lstrip().replace(" ", "").replace("\n", "").startswith(("{", "[{"))


def read_json_table(text: TextFile) -> Table:
    """A feature's point is in the column `geometry`, as well-known text."""
    try:
        content = json.loads(text.read())
        features = content if isinstance(content, list) else content.get("features", [content])
        system = (
            "" if isinstance(content, list) else ((content.get("crs") or {}).get("properties") or {}).get("name", "")
        )
        records = [_record(feature) for feature in features]
        headings = list(dict.fromkeys(key for record in records for key in record.keys()))  # noqa: SIM118
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{text.path}: this is not valid JSON ({error}).") from error
    except (AttributeError, TypeError, KeyError, IndexError) as error:
        raise ValueError(f"{text.path}: expected GeoJSON with points, or a list of records.") from error
    if system and not str(system).endswith(_DEGREES):
        raise ValueError(
            f"{text.path}: its coordinates are in {system}. Export it in WGS 84 (EPSG:4326), as GeoJSON requires."
        )

    def rows() -> Iterator[list[Any]]:
        return ([record.get(key) for key in headings] for record in records)

    has_geometry = any(record is not feature for record, feature in zip(records, features, strict=True))
    return dataclasses.replace(Table.of_records(text.path, headings, rows), has_geometry=has_geometry)


def _record(feature: dict[str, Any]) -> dict[str, Any]:
    if POINT not in feature and "coordinates" not in feature:
        return feature
    geometry = feature.get(POINT, feature) or {}
    kind, point = geometry.get("type", ""), geometry.get("coordinates", [])
    if kind == "MultiPoint" and len(point) == 1:
        kind, point = "Point", point[0]
    if kind != "Point":
        return (feature.get("properties") or {}) | {POINT: kind}
    height = {"height": point[2]} if len(point) > 2 and point[2] else {}
    return height | (feature.get("properties") or {}) | {POINT: f"POINT ({point[0]!r} {point[1]!r})"}
