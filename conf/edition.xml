<?xml version="1.0" encoding="UTF-8"?>
<!--
  Your contract, the place of the audit log, and the way out of your network.
  Everything else is in meterd.yaml. After an edit, run "meterd check".

  A blank element is not set. A relative path starts at this file's folder.
  In a value, write & as &amp; and < as &lt;

  To keep a password out of this file, give one of these as its value:
      $env.NAME           the environment variable NAME
      $credential.NAME    the systemd credential NAME (LoadCredential=NAME:FILE)
  If a value really begins with $, give its element the attribute prop_prefix=""
-->
<meterd_edition_conf>

  <!-- Variables that begin with this text are read from the environment. -->
  <env_prefix>env.</env_prefix>

  <license>

    <!-- ENTERPRISE, or COMMUNITY to meter locally and upload nothing. -->
    <edition>ENTERPRISE</edition>

    <enterprise_edition_details>

      <!-- As on your contract: PRODUCTION, HOT-STANDBY, NON-PRODUCTION-FULL,
           NON-PRODUCTION-LIMITED, STARTUP or EVALUATION.
           DEMO meters locally and uploads nothing. -->
      <license_type>PRODUCTION</license_type>

      <!-- The id that your vendor gave you. It opens every line of the audit log. -->
      <contract_id>YOUR-CONTRACT-ID</contract_id>

      <!-- FILE:   the licence is a file from your vendor, named below.
           ONLINE: the vendor's receiver confirms the licence at start and daily,
                   and takes the pending audit lines each time.
           Whatever the answer, your broker is never limited. -->
      <license_validation>FILE</license_validation>

      <!-- For ONLINE: the password that came with the contract. -->
      <online_password></online_password>

      <!-- For FILE: the licence file, such as acme.lic. Repeat the element to name
           several; the first acceptable one is used. Without one, meterd warns,
           and still meters and uploads. -->
      <file_path></file_path>

    </enterprise_edition_details>

    <audit_logs>

      <!-- The folder of audit_log.txt and audit_log.history.txt. -->
      <path>../logs</path>

      <!-- Y: send new lines to the receiver on the schedule in meterd.yaml.
           N: never connect out; you deliver the zip from "meterd export".
           ONLINE validation uploads in either case. -->
      <automatic_upload>Y</automatic_upload>

    </audit_logs>

  </license>

  <!-- Leave all of this blank to connect directly. Otherwise meterd tries the proxies
       from top to bottom, then the PAC files, then discovery, and uses the first route
       that works. When all of them fail, it does not fall back to a direct connection. -->
  <proxy>

    <!-- Repeat this block for each HTTP proxy. -->
    <http_proxy>
      <!-- A name or an address alone, such as proxy.example.com -->
      <proxy_host></proxy_host>
      <!-- Such as 3128 or 8080. -->
      <proxy_port></proxy_port>
      <!-- http (the default), or https if the proxy itself is reached over TLS. -->
      <proxy_scheme></proxy_scheme>
      <!-- If the proxy asks for a login: Basic, Digest or NTLM, as it offers.
           For NTLM, write the user as DOMAIN\name -->
      <proxy_user></proxy_user>
      <proxy_password></proxy_password>
    </http_proxy>

    <!-- Repeat this block for each SOCKS proxy. -->
    <socks_proxy>
      <proxy_host></proxy_host>
      <!-- Usually 1080. -->
      <proxy_port></proxy_port>
      <!-- SOCKS5 (the default), SOCKS4a or SOCKS4. Only SOCKS5 has passwords. -->
      <proxy_version></proxy_version>
      <proxy_user></proxy_user>
      <proxy_password></proxy_password>
    </socks_proxy>

    <!-- Proxy auto-config scripts. Both elements may be repeated. -->
    <pac_files>
      <!-- Such as http://intranet.example.com/proxy.pac -->
      <file_url></file_url>
      <!-- Such as proxy.pac -->
      <file_path></file_path>
    </pac_files>

    <!-- Y: if nothing above is set or works, look for a proxy in the environment
         (http_proxy, https_proxy, all_proxy, no_proxy), and then by WPAD. -->
    <proxy_autodiscovery>N</proxy_autodiscovery>

    <!-- Connect from this address of the machine (192.0.2.10) or this interface (eth1). -->
    <network_interface></network_interface>

  </proxy>

</meterd_edition_conf>
