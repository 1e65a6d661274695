"""The ways of making maps, one for each `--method`."""

from rgpr.tables._mapping.mappers.base import Mapper
from rgpr.tables._mapping.mappers.nearby.mapper import NearbyMapper
from rgpr.tables._mapping.mappers.stations.mapper import StationsMapper
from rgpr.tables._mapping.mappers.window import WindowMapper

MAPPERS: dict[str, type[Mapper]] = {
    "window": WindowMapper,
    "stations": StationsMapper,
    "nearby": NearbyMapper,
}
