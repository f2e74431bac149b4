"""GeoJSON (RFC 7946) as NetJSON. Every ValueError completes "the topology ..."."""

from crelay_tun.lab.netjson_variants import Item, keyed, objects


def is_geojson(document: Item) -> bool:
    return "features" in document and "links" not in document


def graph(document: Item, notes: list[str]) -> Item:
    """A point is a node, and a feature with a source and a target is a link that was measured."""
    nodes, links, skipped, raised = [], [], 0, 0
    for count, feature in enumerate(objects(document, "features"), 1):
        fields, shape = (
            keyed(part) if isinstance(part := feature.get(key), dict) else {} for key in ("properties", "geometry")
        )
        point = shape.get("coordinates")
        if fields.get("source") and fields.get("target"):
            links.append({"source": fields["source"], "target": fields["target"], "properties": fields})
        elif str(shape.get("type")).lower() != "point":
            skipped += 1
        elif not isinstance(point, list) or len(point) < 2:
            raise ValueError(f'needs the "coordinates" of feature {count} to be a longitude and a latitude')
        else:
            names = (*(fields.get(key) for key in ("name", "title", "label", "id")), feature.get("id"))
            name = next((name for name in names if name not in (None, "")), f"point {count}")
            nodes.append(fields | {"id": name, "longitude": point[0], "latitude": point[1]})
            raised += any(point[2:])
    if skipped:
        notes.append(f"{skipped} features are neither points nor links with a source and a target: they are left out.")
    if raised:
        notes.append(f"{raised} points have an altitude: it is not used, since a height is above the ground.")
    return {"nodes": nodes, "links": links, "derive": True}
