<?xml version="1.0" encoding="UTF-8"?>
<!-- Gadgetron starts knav for each scan, in a Python that has knav installed. -->
<configuration>
  <version>2</version>
  <readers>
    <reader><dll>gadgetron_core_readers</dll><classname>AcquisitionReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>ImageReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
    <!-- The next two serve feedback.pass_imaging and feedback.carrier = "waveform". -->
    <writer><dll>gadgetron_core_writers</dll><classname>AcquisitionWriter</classname></writer>
    <writer><dll>gadgetron_core_writers</dll><classname>WaveformWriter</classname></writer>
  </writers>
  <stream>
    <external>
      <execute type="python" name="knav_server.gadgetron" target="run"/>
      <configuration>
        <property name="config" value="motion"/>
        <property name="out" value="knav-results"/>
        <!-- Any key can be overridden: <property name="motion.discard" value="4"/> -->
      </configuration>
    </external>
    <!-- With feedback.pass_imaging = true, Gadgetron's own reconstruction can follow here. -->
  </stream>
</configuration>
