<?xml version="1.0" encoding="ISO-8859-2"?>
<list>
  <list_item><phone_number>10000011</phone_number><equipment>002</equipment><valid_from>2026-05-11 20:00:00</valid_from><valid_until></valid_until><actual_provider>995</actual_provider></list_item>
  <list_item><phone_number>10000012</phone_number><equipment>002</equipment><valid_from>2999-05-11 20:00:00</valid_from><valid_until></valid_until><actual_provider>995</actual_provider></list_item>
  <list_item><phone_number>10000013</phone_number><equipment>002</equipment><valid_from>2020-05-11 20:00:00</valid_from><valid_until>2021-01-01 20:00:00</valid_until><actual_provider>995</actual_provider></list_item>
</list>
