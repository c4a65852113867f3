"""The Thrift door: BMv2's runtime API, served from the controller's large tables."""
