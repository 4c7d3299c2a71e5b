"""`mimicry-range`: where along a gradient of habitats a mimic and its model species live."""
