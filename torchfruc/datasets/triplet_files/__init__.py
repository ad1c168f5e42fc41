"""Finding and reading the image files behind a `TripletDataset`."""
