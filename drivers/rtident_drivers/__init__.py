"""The drivers that ship with rtident. Select them in a rig file; their modules are private."""
