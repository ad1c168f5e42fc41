"""Drawing results: charts, contact sheets and animations."""
