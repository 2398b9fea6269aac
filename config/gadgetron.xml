<?xml version="1.0" encoding="UTF-8"?>
<!-- Gadgetron starts knav for each scan, in a Python that has knav installed. -->
<configuration>
  <version>2</version>
  <readers>
    <reader><dll>gadgetron_core_readers</dll><classname>AcquisitionReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
  </writers>
  <stream>
    <external>
      <execute type="python" name="knav_server.gadgetron" target="run"/>
      <configuration>
        <property name="config" value="motion"/>
        <property name="out" value="knav-results"/>
      </configuration>
    </external>
  </stream>
</configuration>
