// What simple_switch_CLI and p4-utils call, in a form that is compatible with BMv2's on the wire.
// That takes the same names for calls, and the same numbers and types for fields. BMv2 has three
// services and an exception for each kind of object, all of one shape; here there is one of each.

exception Refused { 1: i32 code }

enum Kind { EXACT = 0, LPM = 1, TERNARY = 2, VALID = 3, RANGE = 4 }
struct Exact { 1: binary value }
struct Prefix { 1: binary value, 2: i32 length }
struct Ternary { 1: binary value, 2: binary mask }
struct Valid { 1: bool value }
struct Range { 1: binary low, 2: binary high }

// One field of a key. Its kind says which of the others is there.
struct Part { 1: Kind kind, 2: Exact exact, 3: Prefix lpm, 4: Ternary ternary, 5: Valid valid, 6: Range range }
struct Options { 1: i32 rank }

enum Leads { NOWHERE = 0, ACTION = 1, MEMBER = 2, GROUP = 3 }
struct Target { 1: Leads leads, 2: string action, 3: list<binary> data, 4: i32 member, 5: i32 group }
struct Life { 1: i32 timeout_ms, 2: i32 idle_ms }
struct Entry { 1: list<Part> key, 2: Options options, 3: i32 handle, 4: Target target, 5: Life life }
struct Member { 1: i32 handle, 2: string action, 3: list<binary> data }
struct Group { 1: i32 handle, 2: list<i32> members }

struct Count { 1: i64 bytes, 2: i64 packets }
struct Rate { 1: double per_microsecond, 2: i32 burst }
struct Mirror { 1: i32 port, 2: i32 group }
struct Crc16 { 1: i16 polynomial, 2: i16 initial, 3: i16 final_xor, 4: bool reflects_data, 5: bool reflects_result }
struct Crc32 { 1: i32 polynomial, 2: i32 initial, 3: i32 final_xor, 4: bool reflects_data, 5: bool reflects_result }
struct Info { 1: i64 device_id, 2: i32 thrift_port, 3: string notifications }
struct Port { 1: i32 number, 2: string name, 3: bool is_up, 4: map<string, string> extra }

service Switch {
  string bm_get_config() throws (1: Refused refused)
  binary bm_get_config_md5() throws (1: Refused refused)
  Info bm_mgmt_get_info() throws (1: Refused refused)
  list<Port> bm_dev_mgr_show_ports() throws (1: Refused refused)
  void bm_reset_state() throws (1: Refused refused)

  i32 bm_mt_add_entry(1: i32 context, 2: string table, 3: list<Part> key, 4: string action, 5: list<binary> data, 6: Options options)
    throws (1: Refused refused)
  void bm_mt_modify_entry(1: i32 context, 2: string table, 3: i32 handle, 4: string action, 5: list<binary> data)
    throws (1: Refused refused)
  void bm_mt_delete_entry(1: i32 context, 2: string table, 3: i32 handle)
    throws (1: Refused refused)
  void bm_mt_set_entry_ttl(1: i32 context, 2: string table, 3: i32 handle, 4: i32 timeout_ms)
    throws (1: Refused refused)
  void bm_mt_clear_entries(1: i32 context, 2: string table, 3: bool with_default)
    throws (1: Refused refused)
  void bm_mt_set_default_action(1: i32 context, 2: string table, 3: string action, 4: list<binary> data)
    throws (1: Refused refused)
  void bm_mt_reset_default_entry(1: i32 context, 2: string table) throws (1: Refused refused)
  i64 bm_mt_get_num_entries(1: i32 context, 2: string table) throws (1: Refused refused)
  list<Entry> bm_mt_get_entries(1: i32 context, 2: string table) throws (1: Refused refused)
  Entry bm_mt_get_entry(1: i32 context, 2: string table, 3: i32 handle) throws (1: Refused refused)
  Entry bm_mt_get_entry_from_key(1: i32 context, 2: string table, 3: list<Part> key, 4: Options options)
    throws (1: Refused refused)
  Target bm_mt_get_default_entry(1: i32 context, 2: string table) throws (1: Refused refused)

  i32 bm_mt_indirect_add_entry(1: i32 context, 2: string table, 3: list<Part> key, 4: i32 member, 5: Options options)
    throws (1: Refused refused)
  i32 bm_mt_indirect_ws_add_entry(1: i32 context, 2: string table, 3: list<Part> key, 4: i32 group, 5: Options options)
    throws (1: Refused refused)
  void bm_mt_indirect_modify_entry(1: i32 context, 2: string table, 3: i32 handle, 4: i32 member)
    throws (1: Refused refused)
  void bm_mt_indirect_ws_modify_entry(1: i32 context, 2: string table, 3: i32 handle, 4: i32 group)
    throws (1: Refused refused)
  void bm_mt_indirect_delete_entry(1: i32 context, 2: string table, 3: i32 handle)
    throws (1: Refused refused)
  void bm_mt_indirect_set_entry_ttl(1: i32 context, 2: string table, 3: i32 handle, 4: i32 timeout_ms)
    throws (1: Refused refused)

  i32 bm_mt_act_prof_add_member(1: i32 context, 2: string profile, 3: string action, 4: list<binary> data)
    throws (1: Refused refused)
  void bm_mt_act_prof_modify_member(1: i32 context, 2: string profile, 3: i32 member, 4: string action, 5: list<binary> data)
    throws (1: Refused refused)
  void bm_mt_act_prof_delete_member(1: i32 context, 2: string profile, 3: i32 member)
    throws (1: Refused refused)
  Member bm_mt_act_prof_get_member(1: i32 context, 2: string profile, 3: i32 member)
    throws (1: Refused refused)
  list<Member> bm_mt_act_prof_get_members(1: i32 context, 2: string profile)
    throws (1: Refused refused)
  i32 bm_mt_act_prof_create_group(1: i32 context, 2: string profile) throws (1: Refused refused)
  void bm_mt_act_prof_delete_group(1: i32 context, 2: string profile, 3: i32 group)
    throws (1: Refused refused)
  void bm_mt_act_prof_add_member_to_group(1: i32 context, 2: string profile, 3: i32 member, 4: i32 group)
    throws (1: Refused refused)
  void bm_mt_act_prof_remove_member_from_group(1: i32 context, 2: string profile, 3: i32 member, 4: i32 group)
    throws (1: Refused refused)
  Group bm_mt_act_prof_get_group(1: i32 context, 2: string profile, 3: i32 group)
    throws (1: Refused refused)
  list<Group> bm_mt_act_prof_get_groups(1: i32 context, 2: string profile)
    throws (1: Refused refused)

  Count bm_mt_read_counter(1: i32 context, 2: string table, 3: i32 handle)
    throws (1: Refused refused)
  void bm_mt_write_counter(1: i32 context, 2: string table, 3: i32 handle, 4: Count count)
    throws (1: Refused refused)
  void bm_mt_reset_counters(1: i32 context, 2: string table) throws (1: Refused refused)
  list<Rate> bm_mt_get_meter_rates(1: i32 context, 2: string table, 3: i32 handle)
    throws (1: Refused refused)
  void bm_mt_set_meter_rates(1: i32 context, 2: string table, 3: i32 handle, 4: list<Rate> rates)
    throws (1: Refused refused)
  Count bm_counter_read(1: i32 context, 2: string name, 3: i32 index) throws (1: Refused refused)
  void bm_counter_write(1: i32 context, 2: string name, 3: i32 index, 4: Count count)
    throws (1: Refused refused)
  void bm_counter_reset_all(1: i32 context, 2: string name) throws (1: Refused refused)
  list<Rate> bm_meter_get_rates(1: i32 context, 2: string name, 3: i32 index)
    throws (1: Refused refused)
  void bm_meter_set_rates(1: i32 context, 2: string name, 3: i32 index, 4: list<Rate> rates)
    throws (1: Refused refused)
  void bm_meter_array_set_rates(1: i32 context, 2: string name, 3: list<Rate> rates)
    throws (1: Refused refused)

  // A set of ports is a string of 0s and 1s, with port 0 last.
  i32 bm_mc_mgrp_create(1: i32 context, 2: i32 group) throws (1: Refused refused)
  void bm_mc_mgrp_destroy(1: i32 context, 2: i32 group) throws (1: Refused refused)
  i32 bm_mc_node_create(1: i32 context, 2: i32 instance, 3: string ports, 4: string aggregates)
    throws (1: Refused refused)
  void bm_mc_node_update(1: i32 context, 2: i32 node, 3: string ports, 4: string aggregates)
    throws (1: Refused refused)
  void bm_mc_node_destroy(1: i32 context, 2: i32 node) throws (1: Refused refused)
  void bm_mc_node_associate(1: i32 context, 2: i32 group, 3: i32 node) throws (1: Refused refused)
  void bm_mc_node_dissociate(1: i32 context, 2: i32 group, 3: i32 node) throws (1: Refused refused)
  string bm_mc_get_entries(1: i32 context) throws (1: Refused refused)
  void mirroring_session_add(1: i32 session, 2: Mirror mirror) throws (1: Refused refused)
  void mirroring_session_delete(1: i32 session) throws (1: Refused refused)
  Mirror mirroring_session_get(1: i32 session) throws (1: Refused refused)
  i32 mirroring_mapping_add(1: i32 session, 2: i32 port) throws (1: Refused refused)
  i32 mirroring_mapping_delete(1: i32 session) throws (1: Refused refused)

  void bm_learning_ack_buffer(1: i32 context, 2: i32 digest, 3: i64 buffer)
    throws (1: Refused refused)

  // P4Runtime cannot reach these, so they go to the switch itself.
  i64 bm_register_read(1: i32 context, 2: string name, 3: i32 index) throws (1: Refused refused)
  list<i64> bm_register_read_all(1: i32 context, 2: string name) throws (1: Refused refused)
  void bm_register_write(1: i32 context, 2: string name, 3: i32 index, 4: i64 value)
    throws (1: Refused refused)
  void bm_register_write_range(1: i32 context, 2: string name, 3: i32 first, 4: i32 last, 5: i64 value)
    throws (1: Refused refused)
  void bm_register_reset(1: i32 context, 2: string name) throws (1: Refused refused)
  void bm_set_crc16_custom_parameters(1: i32 context, 2: string name, 3: Crc16 crc)
    throws (1: Refused refused)
  void bm_set_crc32_custom_parameters(1: i32 context, 2: string name, 3: Crc32 crc)
    throws (1: Refused refused)
  i32 set_egress_queue_depth(1: i32 port, 2: i32 packets) throws (1: Refused refused)
  i32 set_egress_queue_rate(1: i32 port, 2: i64 per_second) throws (1: Refused refused)
  i32 set_egress_priority_queue_depth(1: i32 port, 2: i32 priority, 3: i32 packets)
    throws (1: Refused refused)
  i32 set_egress_priority_queue_rate(1: i32 port, 2: i32 priority, 3: i64 per_second)
    throws (1: Refused refused)
  i32 set_all_egress_queue_depths(1: i32 packets) throws (1: Refused refused)
  i32 set_all_egress_queue_rates(1: i64 per_second) throws (1: Refused refused)
  i64 get_time_elapsed_us() throws (1: Refused refused)
  i64 get_time_since_epoch_us() throws (1: Refused refused)
}
