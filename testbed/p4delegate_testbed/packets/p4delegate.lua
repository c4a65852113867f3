-- Wireshark's view of the detour marker: wireshark -X lua_script:p4delegate.lua FILE.pcap
-- The marker begins where a frame has its addresses, so this takes the whole frame.

local marker = Proto("p4delegate", "p4delegate detour marker")
local FIXED_BYTES = 37
local PHASES = { [0] = "outbound", [1] = "hit", [2] = "miss", [4] = "escaped" }

-- The first byte, the number of bytes, and the field.
local fields = {
    { 21, 2, ProtoField.uint16("p4delegate.ahead", "Hops ahead", base.DEC, nil, 0x01c0) },
    { 22, 1, ProtoField.uint8("p4delegate.behind", "Hops behind", base.DEC, nil, 0x38) },
    { 22, 1, ProtoField.uint8("p4delegate.phase", "Phase", base.DEC, PHASES, 0x07) },
    { 23, 1, ProtoField.bool("p4delegate.probe", "Probe", 8, nil, 0x80) },
    { 23, 2, ProtoField.uint16("p4delegate.scope", "Scope of the page", base.DEC, nil, 0x1ffe) },
    { 24, 3, ProtoField.uint24("p4delegate.table", "Table, in the order of the ids", base.DEC, nil, 0x01ffe0) },
    { 26, 2, ProtoField.uint16("p4delegate.in_port", "Ingress port at home", base.DEC, nil, 0x1ff0) },
    { 27, 1, ProtoField.uint8("p4delegate.instance_type", "Instance type", base.DEC, nil, 0x0e) },
    { 27, 2, ProtoField.uint16("p4delegate.length", "Bytes carried", base.DEC, nil, 0x01ff) },
    { 29, 8, ProtoField.uint64("p4delegate.asked", "Pages asked", base.HEX) },
}
local carried = ProtoField.bytes("p4delegate.carried", "Best answer and key, then context")
-- The route's 63 bits have no mask, since Wireshark 4.0 takes none wider than 32 bits.
local route = ProtoField.uint64("p4delegate.route", "Route", base.HEX)
local declared = { route, carried }
for _, field in ipairs(fields) do table.insert(declared, field[3]) end
marker.fields = declared

local ethernet = Dissector.get("eth_withoutfcs")

local function dissect(bytes, packet, tree)
    if bytes:len() < FIXED_BYTES or bytes(12, 2):uint() ~= 0x88B5 then return false end
    if bytes(0, 2):uint() ~= 0x02D6 or bytes(6, 2):uint() ~= 0x02D6 then return false end
    local size = FIXED_BYTES + bytes(27, 2):bitfield(7, 9)
    if bytes:len() <= size then return false end
    local branch = tree:add(marker, bytes(0, size))
    branch:add(route, bytes(14, 8), bytes(14, 8):uint64():rshift(1))
    for _, field in ipairs(fields) do branch:add(field[3], bytes(field[1], field[2])) end
    if size > FIXED_BYTES then branch:add(carried, bytes(FIXED_BYTES, size - FIXED_BYTES)) end
    ethernet:call(bytes(size):tvb(), packet, tree)
    local is_probe, phase = bytes(23, 1):bitfield(0, 1), bytes(22, 1):bitfield(5, 3)
    packet.cols.info:prepend("[detour " .. (is_probe == 1 and "probe" or PHASES[phase] or "?") .. "] ")
    return true
end

marker:register_heuristic("eth", dissect)
