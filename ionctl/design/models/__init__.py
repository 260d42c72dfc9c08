"""Built-in plants. Each module is one value of `plant.model`, and defines its table as `Model`."""
