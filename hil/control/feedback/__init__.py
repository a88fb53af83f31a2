"""An earlier name of `hil.control.loops`, which programs import."""
