"""The `positioning` program. Commands parse, call and print, and import what they need late."""
