"""What a study may have besides devices: one folder each, behind `model.feature.Feature`."""
