"""A survey's picture."""

from pathlib import Path

from command import rgpr_run


def test_a_survey_has_its_variogram_in_place_of_the_errors_in_time(stations, folder):
    rgpr_run(stations[stations.date == stations.date[0]], out="map.csv", figure="map.svg")
    drawn = Path("map.svg").read_text()
    assert "Variogram of temp" in drawn and "by leaving out each reading" in drawn
    assert "forecast RMSE" not in drawn
