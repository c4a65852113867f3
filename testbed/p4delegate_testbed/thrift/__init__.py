"""The part of BMv2's Thrift API that is known here, and how it is called and served."""
