-- Wireshark's view of the detour marker: wireshark -X lua_script:p4delegate.lua FILE.pcap

local marker = Proto("p4delegate", "p4delegate detour marker")
local MARKER_BYTES = 34  -- after the EtherType
local PHASES = { [0] = "outbound", [1] = "hit", [2] = "miss" }

local fields = {
    { 0, 1, ProtoField.bool("p4delegate.probe", "Probe", 8, nil, 0x80) },
    { 0, 1, ProtoField.uint8("p4delegate.phase", "Phase", base.DEC, PHASES, 0x7f) },
    { 1, 3, ProtoField.uint24("p4delegate.delegation", "Delegation") },
    { 4, 8, ProtoField.uint64("p4delegate.fresh", "Layers not yet taken", base.HEX) },
    { 12, 2, ProtoField.uint16("p4delegate.in_port", "Ingress port at home") },
    { 14, 2, ProtoField.uint16("p4delegate.egress_spec", "Decided port") },
    { 16, 2, ProtoField.uint16("p4delegate.mcast_grp", "Decided multicast group") },
    { 18, 8, ProtoField.uint64("p4delegate.ahead", "Ports ahead", base.HEX) },
    { 26, 8, ProtoField.uint64("p4delegate.behind", "Ports behind", base.HEX) },
}
local declared = {}
for index, field in ipairs(fields) do declared[index] = field[3] end
marker.fields = declared

local ethernet = Dissector.get("eth_withoutfcs")

function marker.dissector(bytes, packet, tree)
    if bytes:len() <= MARKER_BYTES then return 0 end
    local branch = tree:add(marker, bytes(0, MARKER_BYTES))
    for _, field in ipairs(fields) do branch:add(field[3], bytes(field[1], field[2])) end
    ethernet:call(bytes(MARKER_BYTES):tvb(), packet, tree)
    local flags = bytes(0, 1):uint()
    local phase = flags >= 0x80 and "probe" or PHASES[flags] or "?"
    packet.cols.info:prepend("[detour " .. phase .. "] ")
end

DissectorTable.get("ethertype"):add(0x88B5, marker)
