"""What a site is: anchors, floors, zones and devices, and the YAML file that holds them."""
